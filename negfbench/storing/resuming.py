"""Take up a stored run, if it is the same physics."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..host.cores import ranks_on_node
from ..model.identity import SAMPLED, SIGNALS, SYSTEM, difference, settings_of
from ..model.validation import Array
from ..propagating.abilities import solved_diagram
from ..propagating.belonging import CORRELATIONS, MEAN_FIELD_SWITCHING, identity_of_run, run_physics
from ..propagating.problems import require_fit
from ..propagating.run import Run, load_run
from ..propagating.run_file import load_group, load_settings
from ..registry.problem import Problem
from ..registry.records import Propagator

DENSE_STEPS = 50_000
START_ANEW = "start a new run with another --out, or with --force"
NUMERICS = ("propagator", "diagram", "spin_orbitals", "N_b", "dt", "stride", "options")
OF_A_CHECKPOINT = (*NUMERICS, *SYSTEM, "initial state", *SIGNALS, MEAN_FIELD_SWITCHING, CORRELATIONS)


def fingerprint(problem: Problem) -> dict[str, Array]:
    """All the physics in few numbers."""
    found = run_physics(problem, DENSE_STEPS) | {"initial state": problem.rho0}
    return {name: array for name, array in found.items() if name != SAMPLED or problem.steps > DENSE_STEPS}


def require_same_system(problem: Problem, propagator: Propagator, stride: int, path: Path) -> None:
    """As much as can be compared before the run's correlated state is at hand."""
    _require_same(load_run(path), problem, propagator, stride, path, (*NUMERICS, *SYSTEM))


def _require_same(
    earlier: Run, problem: Problem, propagator: Propagator, stride: int, path: Path, parts: Sequence[str]
) -> None:
    if not earlier.physics:
        raise InputError(f"cannot resume {path}: it does not say which problem it solves; {START_ANEW}")
    # An option or a diagram that a later release adds has its default in an older run.
    stored = {"diagram": solved_diagram(propagator, None), **earlier.settings}
    stored["options"] = {**propagator.options, **stored["options"]}
    numerics = {"propagator": propagator.name, "diagram": problem.diagram, "dt": problem.dt, "stride": stride}
    settings = settings_of(problem.system) | numerics | {"options": dict(problem.options)}
    then, now = identity_of_run(stored, earlier.physics), identity_of_run(settings, fingerprint(problem))
    if cause := difference(then, now, parts):
        raise InputError(f"cannot resume {path}: {cause}; {START_ANEW}")


def has_stopped(path: Path) -> bool:
    """Tell whether a stored run has ended early, with nothing to go on from."""
    settings = load_settings(path)
    return settings["steps_done"] < settings["steps"] and load_group(path, "checkpoint") is None


def resume(problem: Problem, propagator: Propagator, stride: int, path: Path) -> tuple[Problem, Run]:
    """The problem from its checkpoint on, and the trajectory up to there."""
    earlier, state = load_run(path), load_group(path, "checkpoint")
    if state is None:
        causes = "the run blew up or stopped at a limit, its propagator gives none, or the file is from `Run.save`"
        raise InputError(f"{path} has no checkpoint: {causes}; {START_ANEW}")
    _require_same(earlier, problem, propagator, stride, path, OF_A_CHECKPOINT)
    done = earlier.settings["steps_done"]
    if done > problem.steps:
        raise InputError(f"{path} already has {done} steps, more than the {problem.steps} asked for")
    # The stored arrays now take their share.
    require_fit(problem, propagator, stride, ranks_on_node(problem.team))
    return replace(problem, start=done, checkpoint={**earlier.extras, **state} if state else None), earlier
