"""Take up a stored run, if it is the same physics."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..host.cores import ranks_on_node
from ..model.identity import SAMPLED, SIGNALS, SYSTEM, difference, settings_of
from ..model.validation import Array
from ..propagating.abilities import solved_diagram
from ..propagating.belonging import CORRELATIONS, MEAN_FIELD_SWITCHING, identity_of_run, run_physics
from ..propagating.problems import require_fit
from ..propagating.run import Run, load_run
from ..propagating.run_file import load_group
from ..registry.problem import Problem
from ..registry.records import Propagator

DENSE_STEPS = 50_000
NUMERICS = ("propagator", "diagram", "spin_orbitals", "N_b", "dt", "stride", "options")
OF_A_CHECKPOINT = (*NUMERICS, *SYSTEM, "initial state", *SIGNALS, MEAN_FIELD_SWITCHING, CORRELATIONS)


def fingerprint(problem: Problem) -> dict[str, Array]:
    """All the physics in few numbers."""
    found = run_physics(problem, _sampled_steps(problem.steps)) | {"initial state": problem.rho0}
    return {name: array for name, array in found.items() if name != SAMPLED or problem.steps > DENSE_STEPS}


def _sampled_steps(steps: int) -> Array:
    """Every step up to DENSE_STEPS, and then ever fewer. A shorter run's are the first of a longer one's."""
    growth = 1 + 1 / DENSE_STEPS
    later = DENSE_STEPS * growth ** np.arange(max(0.0, np.log(max(steps, 1) / DENSE_STEPS) / np.log(growth)))
    return np.union1d(np.arange(min(steps, DENSE_STEPS) + 1), np.minimum(later, steps).astype(int))


def resume(problem: Problem, propagator: Propagator, stride: int, path: Path) -> tuple[Problem, Run]:
    """The problem from its checkpoint on, and the trajectory up to there."""
    earlier = load_run(path)
    stored, mend = earlier.settings, "start a new run with another --out, or with --force"
    # An option or a diagram that a later release adds has its default in an older run.
    defaults = {"diagram": solved_diagram(propagator, None)}
    then = identity_of_run(
        defaults | stored | {"options": {**propagator.options, **stored["options"]}}, earlier.physics
    )
    numerics = {"propagator": propagator.name, "diagram": problem.diagram, "dt": problem.dt, "stride": stride}
    now = identity_of_run(
        settings_of(problem.system) | numerics | {"options": dict(problem.options)}, fingerprint(problem)
    )
    if not earlier.physics:
        raise InputError(f"cannot resume {path}: it does not say which problem it solves; {mend}")
    state = load_group(path, "checkpoint")
    if state is None:
        causes = "the run blew up or stopped at a limit, its propagator gives none, or the file is from `Run.save`"
        raise InputError(f"{path} has no checkpoint: {causes}; {mend}")
    if cause := difference(then, now, OF_A_CHECKPOINT):
        raise InputError(f"cannot resume {path}: {cause}; {mend}")
    done = stored["steps_done"]
    if done > problem.steps:
        raise InputError(f"{path} already has {done} steps, more than the {problem.steps} asked for")
    # The stored arrays now take their share.
    require_fit(problem, propagator, stride, ranks_on_node(problem.team))
    return replace(problem, start=done, checkpoint={**earlier.extras, **state} if state else None), earlier
