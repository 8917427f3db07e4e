"""Drive a propagator and collect its trajectory."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..errors import InputError, unknown_name
from ..model.system import System, density_matrix
from ..model.validation import positive_number, require_memory, whole_number
from ..registry.loading import propagators, registry
from ..registry.problem import Drive, Problem, Ramp, Setup
from ..registry.records import AUTO, Propagator
from ..registry.team import Team
from .cores import fair_threads, ranks_on_node
from .health import warn_if_unhealthy
from .propagation import Propagation
from .run import Run
from .self_energy import self_energy
from .sigma import DEFAULT_KERNEL, SelfEnergy, second_born_kernels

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
    stride: int = 1,
    comm: Any = None,
    progress: Progress | None = None,
) -> Run:
    """Solve dρ/dt = −i[h + Σ_HF, ρ] − J − J† from an uncorrelated ρ₀.

    `kernel` defaults to gemm for a propagator that takes one, and may be "auto". `drive(t)` is added to h.
    `ramp(t)` scales both vertices of the second-Born self-energy, and Σ_HF too with `ramp_mean_field`. `options`
    are the propagator's own. Every `stride`-th step is kept. With an mpi4py communicator `comm`, its ranks share
    the work and each gets the whole run. `progress(done, steps)` is called as the run goes. A blow-up raises
    `BlowUp`, which holds the run so far.
    """
    if not isinstance(system, System):
        raise InputError(f"system must be a System(h, interaction), got {type(system).__name__}")
    setup = Setup(
        system=system, rho0=density_matrix(system, rho0), drive=drive, ramp=ramp, ramp_mean_field=ramp_mean_field
    )
    chosen = registry().find("propagator", propagator)
    problem = pose(setup, dt, steps, chosen, options, stride, Team(comm))
    with fair_threads(problem.team):
        run = solve(problem, chosen, prepare_kernel(chosen, kernel, problem), progress, stride)
    if problem.team.rank == 0:
        warn_if_unhealthy(run)
    return run


def pose(
    setup: Setup,
    dt: float,
    steps: int,
    propagator: Propagator,
    options: Mapping[str, Any] | None = None,
    stride: int = 1,
    team: Team | None = None,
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
        team=team or Team(),
    )
    if steps % whole_number("stride", stride):
        raise InputError(f"steps = {steps} is not a multiple of stride = {stride}, so the end would not be kept")
    if problem.team.size > 1 and not propagator.parallel:
        sharing = [name for name, other in propagators().items() if other.parallel]
        raise InputError(
            f"{propagator.name} cannot be shared among {problem.team.size} ranks; "
            f"run it without mpiexec, or choose from: {', '.join(sharing)}"
        )
    # A bad drive or ramp is refused before any work is done.
    problem.h(0.0)
    problem.coupling(0.0)
    if propagator.validate:
        propagator.validate(problem)
    _require_fit(problem, propagator, stride)
    return problem


def _require_fit(problem: Problem, propagator: Propagator, stride: int) -> None:
    size = problem.system.size
    output = (16 * size**2 + 24) * (problem.steps // stride + 1)
    needed = output + (propagator.memory(problem) if propagator.memory else 0)
    if problem.system.interaction.kind == "general":
        # The Hartree-Fock matrix, and a kernel's packed copies.
        needed += (4 if propagator.takes_kernel else 1) * problem.system.interaction.dense().nbytes
    what = f"{propagator.name} with N_b = {size} and {problem.steps} steps"
    require_memory(
        ranks_on_node(problem.team) * needed,
        what,
        "use fewer steps, a larger stride, a smaller basis or another propagator",
    )


def prepare_kernel(propagator: Propagator, name: str | None, problem: Problem) -> SelfEnergy | None:
    if not propagator.takes_kernel:
        if name is not None:
            raise InputError(f"{propagator.name} forms no self-energy and takes no kernel; leave out {name!r}")
        return None
    name = DEFAULT_KERNEL if name is None else name
    if name != AUTO:
        second_born_kernels([name])
    sigma = self_energy(problem.system.interaction, name)
    # Each rank may have timed another winner.
    agreed = problem.team.everyone(sigma.kernel)[0]
    return sigma if sigma.kernel == agreed else self_energy(problem.system.interaction, agreed)


def solve(
    problem: Problem,
    propagator: Propagator,
    sigma: SelfEnergy | None,
    progress: Progress | None = None,
    stride: int = 1,
) -> Run:
    propagation = Propagation(problem, propagator, sigma, stride)
    for done in propagation:
        if progress:
            progress(done, problem.steps)
    return propagation.run()
