"""Drive a propagator and collect its trajectory."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, unknown_name
from ..model.system import System, density_matrix
from ..model.validation import positive_number, require_memory, whole_number
from ..registry.loading import registry
from ..registry.problem import Drive, Problem, Ramp, Setup
from ..registry.records import AUTO, Propagator
from .health import BlowUp, warn_if_unhealthy
from .recorder import Recorder
from .run import Run
from .self_energy import DEFAULT_KERNEL, self_energy
from .sigma import SelfEnergy, second_born_kernels

Progress = Callable[[int, int], None]
DEFAULT_PROPAGATOR = "gkba"


def propagate(
    system: System,
    rho0: ArrayLike,
    dt: float,
    steps: int,
    propagator: str = DEFAULT_PROPAGATOR,
    kernel: str | None = None,
    drive: Drive | None = None,
    ramp: Ramp | None = None,
    *,
    ramp_mean_field: bool = False,
    options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Run:
    """Solve dρ/dt = −i[h + Σ_HF, ρ] − J − J† from an uncorrelated ρ₀.

    `kernel` defaults to gemm for a propagator that takes one, and may be "auto".
    `drive(t)` is added to h. `ramp(t)` scales both
    vertices of the second-Born self-energy, and Σ_HF too with `ramp_mean_field`. `options` are the propagator's
    own, and `progress(done, steps)` is called as the run goes. A blow-up raises `BlowUp`, which holds the run
    so far.
    """
    if not isinstance(system, System):
        raise InputError(f"system must be a System(h, interaction), got {type(system).__name__}")
    setup = Setup(
        system=system, rho0=density_matrix(system, rho0), drive=drive, ramp=ramp, ramp_mean_field=ramp_mean_field
    )
    chosen = registry().find("propagator", propagator)
    problem = pose(setup, dt, steps, chosen, options)
    run = solve(problem, chosen, prepare_kernel(chosen, kernel, system), progress)
    warn_if_unhealthy(run)
    return run


def pose(
    setup: Setup, dt: float, steps: int, propagator: Propagator, options: Mapping[str, Any] | None = None
) -> Problem:
    """Validate a run, and refuse one that cannot fit in memory."""
    for name, function in (("drive", setup.drive), ("ramp", setup.ramp)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of time, got {type(function).__name__}")
    for option in options or {}:
        if option not in propagator.options:
            raise unknown_name(f"{propagator.name} option", option, propagator.options)
    problem = Problem(
        system=setup.system,
        rho0=density_matrix(setup.system, setup.rho0),
        drive=setup.drive,
        ramp=setup.ramp,
        ramp_mean_field=setup.ramp_mean_field,
        dt=positive_number("dt", dt),
        steps=whole_number("steps", steps, least=0),
        options={**propagator.options, **(options or {})},
    )
    size = setup.system.size
    needed = 16 * size**2 * (problem.steps + 1) + (propagator.memory(problem) if propagator.memory else 0)
    require_memory(
        needed, f"{propagator.name} with N_b = {size} and {steps} steps", "use fewer steps or a smaller basis"
    )
    return problem


def prepare_kernel(propagator: Propagator, name: str | None, system: System) -> SelfEnergy | None:
    if not propagator.takes_kernel:
        if name is not None:
            raise InputError(f"{propagator.name} forms no self-energy and takes no kernel; leave out {name!r}")
        return None
    name = DEFAULT_KERNEL if name is None else name
    if name != AUTO:
        second_born_kernels([name])
    return self_energy(system.interaction, name)


def solve(problem: Problem, propagator: Propagator, sigma: SelfEnergy | None, progress: Progress | None = None) -> Run:
    problem = replace(problem, sigma=sigma)
    recorder = Recorder(problem)
    started = time.perf_counter()

    def run_so_far() -> Run:
        return recorder.run(
            propagator=propagator.name,
            kernel=sigma.kernel if sigma else None,
            kernel_selection=sigma.selection if sigma else None,
            seconds=time.perf_counter() - started,
        )

    try:
        # The recorder reports a blow-up once, in place of NumPy's warnings on the way there.
        with np.errstate(over="ignore", invalid="ignore"):
            for steps in propagator.evolve(problem) if problem.steps else ():
                recorder.add(steps)
                if progress:
                    progress(recorder.done, problem.steps)
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise BlowUp(run_so_far(), str(error)) from None
    if recorder.done != problem.steps:
        raise InputError(f"propagator {propagator.name!r} gave {recorder.done} of {problem.steps} steps")
    return run_so_far()
