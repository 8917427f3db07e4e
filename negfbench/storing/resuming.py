"""Take up a stored run, if it is the same physics."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..host.cores import ranks_on_node
from ..model.samples import generic_matrix
from ..model.state import physics_of, same
from ..model.validation import Array
from ..propagating.abilities import solved_diagram
from ..propagating.problems import require_fit
from ..propagating.trajectory import Run
from ..registry.problem import Problem
from ..registry.records import Propagator
from .hdf5 import load_group, load_run

DENSE_STEPS = 50_000
SAMPLED = "sampled steps"
CORRELATIONS = "correlated state"
SIGNALS = ("drive", "switching")


def fingerprint(problem: Problem) -> dict[str, Array]:
    """The physics in few numbers. The drive is seen through one fixed, generic matrix."""
    system = problem.system
    probe, sampled = generic_matrix(system.size), _sampled_steps(problem.steps)
    times, drive, ramp = (problem.dt * sampled).tolist(), problem.drive, problem.ramp
    return (
        {
            **physics_of(system),
            "initial state": problem.rho0,
            "drive": np.array([np.sum(probe * drive(t)) for t in times]) if drive else np.zeros(len(times)),
            "switching": np.array([problem.coupling(t) for t in times]) if ramp else np.ones(len(times)),
            "switching of the mean field": np.array([float(problem.ramp_mean_field)]),
        }
        | _correlations(problem)
        | ({SAMPLED: sampled} if problem.steps > DENSE_STEPS else {})
    )


def _correlations(problem: Problem) -> dict[str, Array]:
    if not (state := problem.initial):
        return {}
    norms = [np.linalg.norm(np.ravel(array)) for array in state.arrays.values()]
    return {CORRELATIONS: np.array([state.correlation_energy, *norms])}


def _sampled_steps(steps: int) -> Array:
    """Every step up to DENSE_STEPS, and then ever fewer. A shorter run's are the first of a longer one's."""
    growth = 1 + 1 / DENSE_STEPS
    later = DENSE_STEPS * growth ** np.arange(max(0.0, np.log(max(steps, 1) / DENSE_STEPS) / np.log(growth)))
    return np.union1d(np.arange(min(steps, DENSE_STEPS) + 1), np.minimum(later, steps).astype(int))


def _changed(then: dict[str, Array], now: dict[str, Array]) -> str | None:
    """The first part of the physics that differs. Without SAMPLED, a signal was taken at every step."""
    grids = [each.get(SAMPLED, np.arange(len(each.get("drive", ())))) for each in (then, now)]
    _, *shared = np.intersect1d(grids[0], grids[1], return_indices=True)
    for name in [name for name in now if name != SAMPLED]:
        if name not in then:
            return name
        old, new = (then[name][shared[0]], now[name][shared[1]]) if name in SIGNALS else (then[name], now[name])
        if not same(old, new):
            return name
    return CORRELATIONS if CORRELATIONS in then.keys() - now.keys() else None


def resume(problem: Problem, propagator: Propagator, stride: int, path: Path) -> tuple[Problem, Run]:
    """The problem from its checkpoint on, and the trajectory up to there."""
    earlier = load_run(path)
    stored, mend = earlier.settings, "start a new run with another --out, or with --force"
    # An option that a later release adds has its default in an older run.
    stored_options = {**propagator.options, **stored["options"]}
    for name, then, now in (
        ("propagator", stored["propagator"], propagator.name),
        ("diagram", stored.get("diagram", solved_diagram(propagator, None)), problem.diagram),
        ("spin_orbitals", stored.get("spin_orbitals", False), problem.system.spin_orbitals),
        ("N_b", stored["size"], problem.system.size),
        ("dt", stored["dt"], problem.dt),
        ("stride", stored["stride"], stride),
        ("options", stored_options, dict(problem.options)),
    ):
        if then != now:
            raise InputError(f"cannot resume {path}: it has {name} = {then}, not {now}; {mend}")
    if part := _changed(load_group(path, "physics") or {}, fingerprint(problem)):
        raise InputError(f"cannot resume {path} with different physics: the {part} has changed; {mend}")
    done = stored["steps_done"]
    if done > problem.steps:
        raise InputError(f"{path} already has {done} steps, more than the {problem.steps} asked for")
    state = load_group(path, "checkpoint")
    if state is None:
        raise InputError(f"{path} has no checkpoint: the run blew up, or its propagator gives none; {mend}")
    # The stored arrays now take their share.
    require_fit(problem, propagator, stride, ranks_on_node(problem.team))
    return replace(problem, start=done, checkpoint={**earlier.extras, **state} if state else None), earlier
