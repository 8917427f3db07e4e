"""What is derived from a trajectory and stored with it."""

import math
from collections.abc import Mapping

import numpy as np

from ..model.identity import same
from ..model.spin import pairs_spins
from ..model.validation import Array
from ..registry.problem import Problem
from .thermal_lines import THERMAL, thermal_lines
from .trajectory import Trajectory, is_physical
from .two_time import first_ionisation, has_two_times, spectral_function, two_time_lines

SPECTRA = {"absorption": ("absorption_lines",), "spectral_function": ("removal_lines", "addition_lines")}
"""Observables with the two columns ω and value, each with its tables of lines. All others follow the run's times."""
LINES = tuple(name for names in SPECTRA.values() for name in names)
# A kick that changes ρ by less leaves the lines of the state as they were.
WEAK_KICK = 0.01


def of_kick(kind: str, kick: str) -> str:
    """Return the name of a spectrum or of its lines, where it belongs to one of several kicks."""
    return f"{kind} <{kick}>" if kick else kind


def kind_and_kick(name: str) -> tuple[str, str]:
    """Take such a name apart again."""
    kind, _, kick = name.partition(" <")
    return kind, kick.removesuffix(">")


def observe(run: Trajectory, operators: Mapping[str, Array], problem: Problem) -> dict[str, Array]:
    """Operators go by their names in angle brackets, which cannot clash with ours."""
    found = {"occupations": run.occupations, "natural_occupations": run.natural_occupations}
    if problem.system.spin_orbitals and pairs_spins(problem.system.operators):
        up, down = np.split(run.occupations, 2, axis=1)
        found["magnetisation"] = up - down
    found |= {f"<{name}>": run.expectation(matrix) for name, matrix in operators.items()}
    found |= two_time_observables(run)
    if problem.initial and problem.initial.kind == THERMAL and _stays_at_rest(problem) and is_physical(run):
        of_state = {f"{part}_lines": thermal_lines(problem.initial, part) for part in ("removal", "addition")}
        # Only a long run knows them better.
        found |= of_state if _ionisation_error(of_state) <= _ionisation_error(found) else {}
    return found


def two_time_observables(run: Trajectory) -> dict[str, Array]:
    if not has_two_times(run):
        return {}
    lines = {f"{part}_lines": two_time_lines(run, part) for part in ("removal", "addition")}
    return {"spectral_function": np.transpose(spectral_function(run)), **lines}


def _stays_at_rest(problem: Problem) -> bool:
    assert problem.initial
    is_driven = problem.drive or problem.ramp or not same(problem.initial.physics.get("h"), problem.system.h)
    return not is_driven and bool(np.abs(problem.rho0 - problem.initial.rho).max() < WEAK_KICK)


def _ionisation_error(tables: Mapping[str, Array]) -> float:
    line = first_ionisation(tables["removal_lines"], tables["addition_lines"]) if "removal_lines" in tables else None
    return line.energy_error if line and line.resolved else math.inf
