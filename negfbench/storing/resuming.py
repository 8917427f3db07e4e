"""Take up a stored run, if it is the same physics."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..model.validation import Array
from ..propagating.trajectory import Run
from ..registry.problem import Problem
from ..registry.records import Propagator
from .hdf5 import load_group, load_run

# Loose enough for the rounding of another BLAS or thread count.
SAME = 1e-9


def fingerprint(problem: Problem) -> dict[str, Array]:
    """The physics in few numbers. The interaction and the drive are seen through one fixed, generic matrix."""
    system = problem.system
    count = np.arange(1.0, system.size**2 + 1).reshape(system.h.shape)
    probe = np.sin(count**2) + 1j * np.cos(count**1.5)
    times = problem.dt * np.arange(problem.steps + 1)
    drive, ramp = problem.drive, problem.ramp
    return {
        "h": system.h,
        "interaction": system.interaction.mean_field(probe),
        "core energy": np.array([system.e_core]),
        "initial state": problem.rho0,
        "drive": np.array([np.sum(probe * drive(t)) for t in times]) if drive else np.zeros(len(times)),
        "switching": np.array([problem.coupling(t) for t in times]) if ramp else np.ones(len(times)),
        "switching of the mean field": np.array([float(problem.ramp_mean_field)]),
    }


def resume(problem: Problem, propagator: Propagator, stride: int, path: Path) -> tuple[Problem, Run]:
    """The problem from its checkpoint on, and the trajectory up to there."""
    earlier = load_run(path)
    stored, mend = earlier.settings, "start a new run with another --out, or with --force"
    # An option that a later release adds has its default in an older run.
    stored_options = {**propagator.options, **stored["options"]}
    for name, then, now in (
        ("propagator", stored["propagator"], propagator.name),
        ("N_b", stored["size"], problem.system.size),
        ("dt", stored["dt"], problem.dt),
        ("stride", stored["stride"], stride),
        ("options", stored_options, dict(problem.options)),
    ):
        if then != now:
            raise InputError(f"cannot resume {path}: it has {name} = {then}, not {now}; {mend}")
    physics = load_group(path, "physics") or {}
    for name, values in fingerprint(problem).items():
        shared = min(len(values), len(physics.get(name, ())))
        if not shared or not np.allclose(physics[name][:shared], values[:shared], rtol=SAME, atol=SAME):
            raise InputError(f"cannot resume {path} with different physics: the {name} has changed; {mend}")
    done = stored["steps_done"]
    if done > problem.steps:
        raise InputError(f"{path} already has {done} steps, more than the {problem.steps} asked for")
    state = load_group(path, "checkpoint")
    if state is None:
        raise InputError(f"{path} has no checkpoint: the run blew up, or its propagator gives none; {mend}")
    return replace(problem, start=done, checkpoint={**earlier.extras, **state} if state else None), earlier
