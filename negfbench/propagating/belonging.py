"""Whether a state, or a spectrum's reference, belongs to a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.diagrams import SECOND_BORN
from ..model.identity import (
    FORCES,
    PARTICLES,
    SAMPLED,
    SYSTEM,
    difference,
    identity_of,
    identity_of_system,
    physics_of,
    shared_signals,
)
from ..model.samples import generic_matrix
from ..model.spin import spin_signs
from ..model.state import State
from ..model.system import System
from ..model.validation import Array
from ..registry.problem import Problem
from .trajectory import Trajectory

MEAN_FIELD_SWITCHING, CORRELATIONS, KERNELS = "switching of the mean field", "correlated state", "approximate kernels"
# A kick changes the drive and the initial state, and nothing else.
OF_A_REFERENCE = (
    *SYSTEM,
    "propagator",
    "options",
    "switching",
    MEAN_FIELD_SWITCHING,
    CORRELATIONS,
    "natural occupations",
    KERNELS,
)
# The operator that is watched need not be the one that kicked.
MOST_PER_EFFECT = 4
# A run that has no checkpoints samples its drive and its ramp at so many steps, and from there on at ever fewer.
FIRST_SAMPLES = 200


def sampled_steps(steps: int, dense: int = FIRST_SAMPLES) -> Array:
    """Every step up to `dense`, and then ever fewer. A shorter run's are the first of a longer one's."""
    growth = 1 + 1 / dense
    later = dense * growth ** np.arange(max(0.0, np.log(max(steps, 1) / dense) / np.log(growth)))
    return np.union1d(np.arange(min(steps, dense) + 1), np.minimum(later, steps).astype(int))


def run_physics(problem: Problem, dense: int = FIRST_SAMPLES) -> dict[str, Array]:
    """What every run carries of its problem, with the signals at the `sampled_steps`.

    The drive is seen through one fixed, generic matrix.
    """
    steps = sampled_steps(problem.steps, dense)
    switching = (
        [problem.coupling(problem.dt * step) for step in steps.tolist()] if problem.ramp else np.ones(len(steps))
    )
    probe, drive = generic_matrix(problem.system.size), problem.drive
    driving = [np.sum(probe * drive(t)) for t in (problem.dt * steps).tolist()] if drive else np.zeros(len(steps))
    found = physics_of(problem.system) | {SAMPLED: steps, "switching": np.array(switching), "drive": np.array(driving)}
    found[MEAN_FIELD_SWITCHING] = np.array([float(problem.ramp_mean_field)])
    if state := problem.initial:
        norms = [np.linalg.norm(np.ravel(array)) for array in state.arrays.values()]
        found[CORRELATIONS] = np.array([state.correlation_energy, *norms])
    return found


def identity_of_run(settings: Mapping[str, Any], physics: Mapping[str, Array]) -> dict[str, Any]:
    """Exact kernels are all alike."""
    kernels = [*settings.get("earlier_kernels", []), settings.get("kernel")]
    is_rough = "kernel_error" in settings
    unless_stored = {CORRELATIONS: np.zeros(0)} if physics else {}
    return (
        unless_stored
        | identity_of(settings, physics)
        | {KERNELS: " then ".join(map(str, kernels)) if is_rough else "none"}
    )


def identity_of_state(state: State) -> dict[str, Any]:
    """One that names no diagram is from before there were others. Its spin is that of its ρ, whatever was asked.

    So are its electrons, to the nearest one, if it was only given a chemical potential.
    """
    identity = identity_of({"diagram": SECOND_BORN, **state.settings}, state.physics) | {"N_b": len(state.rho)}
    if identity["number of electrons"] is None:
        identity["number of electrons"] = round((1 if identity["spin_orbitals"] else 2) * np.trace(state.rho).real)
    if identity["spin_orbitals"] and len(state.rho) % 2 == 0:
        spin = round(float(spin_signs(len(state.rho)) @ state.rho.diagonal().real), 2)
        identity["spin"] = int(spin) if spin.is_integer() else spin
    return identity


def require_state_of(system: System, state: State) -> None:
    """The system's h may differ from that of the state, which is a quench."""
    if "interaction" not in state.physics:
        raise InputError("the state does not say which system it belongs to; take one that `equilibrium` gave")
    if cause := difference(identity_of_state(state), identity_of_system(system), (*PARTICLES, *FORCES)):
        quench = ", or for a quench of its strength, keep the system and give a ramp" if "interaction" in cause else ""
        raise InputError(f"the state was not prepared for this system: {cause}; prepare it anew{quench}")


def require_reference_of(run: Trajectory, reference: Trajectory) -> None:
    if cause := difference(_identity_for_spectrum(reference), _identity_for_spectrum(run), OF_A_REFERENCE):
        raise InputError(f"the reference must be the same run without the kick, but {cause}")


def _identity_for_spectrum(run: Trajectory) -> dict[str, Any]:
    """The tolerance is judged against the kick. An option that is None may be unknown to an earlier release."""
    options = run.settings.get("options", {})
    return identity_of_run(run.settings, run.physics) | {
        "options": {name: value for name, value in options.items() if name != "tolerance" and value is not None},
        "natural occupations": np.linalg.eigvalsh(run.rho[0]),
    }


def unlike_but_for_kick(run: Trajectory, reference: Trajectory, effect: float, start: float, end: float) -> str | None:
    """In words, a difference that no kick between these times should make, if it changes ρ by about `effect`."""
    if run.settings["dt"] != reference.settings["dt"]:
        return "it has another dt, so the errors of their steps do not cancel"
    if np.abs(run.rho[0] - reference.rho[0]).max() > MOST_PER_EFFECT * effect:
        return "the initial state has changed"
    if not all("drive" in each.physics for each in (run, reference)):
        return None
    steps, ours, theirs = shared_signals(run.physics, reference.physics, "drive")
    times, changes = run.settings["dt"] * steps, np.abs(ours - theirs)
    outside = changes[(times < start) | (times > end)].max(initial=0)
    return "the drive has changed" if outside * run.times[-1] > effect else None
