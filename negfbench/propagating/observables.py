"""What is derived from a trajectory and stored with it."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..inputs.schedule import Kick
from ..model.frequencies import level_spread
from ..model.spin import pairs_spins
from ..model.system import System
from ..model.validation import Array
from .absorption import numerical_doubts
from .belonging import require_reference_of
from .recorder import RESPONSE
from .response import Response
from .trajectory import Trajectory
from .two_time import has_two_times, spectral_function, two_time_lines

SPECTRA = {"absorption": ("absorption_lines",), "spectral_function": ("removal_lines", "addition_lines")}
"""Observables with the two columns ω and value, each with its tables of lines. All others follow the run's times."""
LINES = tuple(name for names in SPECTRA.values() for name in names)


def observe(run: Trajectory, operators: Mapping[str, Array], system: System) -> dict[str, Array]:
    """Operators go by their names in angle brackets, which cannot clash with ours."""
    found = {"occupations": run.occupations, "natural_occupations": run.natural_occupations}
    if system.spin_orbitals and pairs_spins(system.operators):
        up, down = np.split(run.occupations, 2, axis=1)
        found["magnetisation"] = up - down
    found |= {f"<{name}>": run.expectation(matrix) for name, matrix in operators.items()}
    return found | two_time_observables(run)


def two_time_observables(run: Trajectory) -> dict[str, Array]:
    if not has_two_times(run):
        return {}
    lines = {f"{part}_lines": two_time_lines(run, part) for part in ("removal", "addition")}
    return {"spectral_function": np.transpose(spectral_function(run)), **lines}


def absorption(run: Trajectory, unkicked: Trajectory, kick: Kick) -> tuple[dict[str, Array], list[str]]:
    """The observables, as far as both runs got, and any doubts of them."""
    try:
        require_reference_of(run, unkicked)
    except InputError as refusal:
        return {}, [f"there is no spectrum: {refusal}; run both again with --force"]
    dt = run.settings["dt"]
    if RESPONSE in run.extras and RESPONSE in unkicked.extras:
        spacing, signals = dt, [each.extras[RESPONSE] for each in (run, unkicked)]
    else:
        spacing, signals = dt * run.settings["stride"], [each.expectation(kick.operator) for each in (run, unkicked)]
    shared = min(map(len, signals))
    values = signals[0][:shared] - signals[1][:shared]
    shape = {"strength": kick.strength, "time": kick.time, "width": kick.width_at(dt)}
    response = Response(values=values, spacing=spacing, spread=level_spread(kick.operator), **shape)
    if (response.delays > 0).sum() < 3:
        return {}, ["there is no spectrum, as the run ends within three points of the kick"]
    doubts = numerical_doubts(run, spacing, kick.operator, kick.strength) + response.width_doubts()
    return {
        "absorption": np.transpose(response.curve),
        "absorption_lines": response.lines(),
    }, doubts or response.doubts()
