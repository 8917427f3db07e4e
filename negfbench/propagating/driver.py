"""Drive a propagator and collect its trajectory."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from numpy.typing import ArrayLike

from ..arguments import Progress
from ..errors import InputError, PhysicsWarning
from ..evaluating.adapter import SelfEnergy, for_system
from ..evaluating.auto import error_for_auto, fastest_kernel
from ..evaluating.by_name import self_energy, with_note_shown
from ..evaluating.kernel_roles import DEFAULT_KERNEL, single_kernel
from ..evaluating.trial import require_sound
from ..harness.candidates import single_candidate
from ..host.exits import failing_on_exit
from ..host.team import Team
from ..host.threads import fair_threads
from ..inputs.schedule import kicked
from ..model.state import State
from ..model.system import System, density_matrix, require_system
from ..model.validation import hermitian_matrix
from ..registry.problem import Drive, Problem, Ramp, Setup
from ..registry.records import Propagator
from .at_revision import propagate_at_revision
from .choosing import PROPAGATORS, settings_in_name
from .health import BlowUp, advice, doubts
from .problems import make_problem, started_from
from .resolution import free_motion, unresolved
from .stepping import Propagation
from .trajectory import Run

DEFAULT_PROPAGATOR = "gkba"


def propagate(
    system: System,
    rho0: ArrayLike | State,
    dt: float,
    steps: int,
    propagator: Any = DEFAULT_PROPAGATOR,
    kernel: Any = None,
    drive: Drive | None = None,
    ramp: Ramp | None = None,
    *,
    ramp_mean_field: bool = False,
    diagram: str | None = None,
    kick: ArrayLike | None = None,
    options: Mapping[str, Any] | None = None,
    stride: int = 1,
    comm: Any = None,
    progress: Progress | None = None,
) -> Run:
    """Solve dρ/dt = −i[h + Σ_HF, ρ] − J − J† from an uncorrelated ρ₀, or from a state that `equilibrium` gave.

    `propagator` is a name, a .py file or a `Propagator`. Options may follow a name or file, and then a git revision:
    "gkba:scheme=plain", "g1g2:diagram=dsl", "./rk4.py", "kbe@HEAD~1". A revision runs in a process of its own.

    `kernel` defaults to gemm for a propagator that takes one, and may be "auto". `drive(t)` is added to h.
    `ramp(t)` scales both vertices of the second-Born self-energy, and Σ_HF too with `ramp_mean_field`. A Hermitian
    `kick` acts as exp(−i kick) at t = 0. `options` are the propagator's own. Every `stride`-th step is kept. With an
    mpi4py communicator `comm`, its ranks share the work and each gets the whole run. `progress(done, steps)` is
    called as the run goes. A blow-up raises `BlowUp`, which holds the run so far.

    `diagram` is the approximation: "second-born", or with g1g2 also "gw", "t-matrix" or "dsl". A state brings its own.
    """
    require_system(system)
    candidate = single_candidate(propagator, PROPAGATORS)
    chosen, (diagram, options) = candidate.plain, settings_in_name(candidate, diagram, options)
    if candidate.is_installed and candidate.revision:
        if comm is not None or not isinstance(kernel, str | None):
            raise InputError(f"{candidate.label} runs in a process of its own, with no `comm`, and a kernel by name")
        later = {"kernel": kernel, "drive": drive, "ramp": ramp, "diagram": diagram, "kick": kick}
        arguments: dict[str, Any] = {name: value for name, value in later.items() if value is not None}
        arguments |= {"dt": dt, "steps": steps, "propagator": candidate.plugin, "options": options}
        arguments |= {"stride": stride, "ramp_mean_field": ramp_mean_field}
        return propagate_at_revision(candidate, system, rho0, arguments)
    rho = rho0.rho if isinstance(rho0, State) else density_matrix(system, rho0)
    setup = Setup(system=system, rho0=rho, drive=drive, ramp=ramp, ramp_mean_field=ramp_mean_field)
    if isinstance(rho0, State):
        setup = started_from(setup, rho0)
    if kick is not None:
        setup = kicked(setup, hermitian_matrix("kick", kick, system.size))
    problem = make_problem(setup, dt, steps, chosen, options, stride, Team(comm), diagram)
    with fair_threads(problem.team):
        sigma = prepare_kernel(chosen, kernel, problem)
        # Compiled kernels and files say where they come from.
        is_foreign = sigma is not None and sigma.provenance is not None
        with failing_on_exit(lambda: f"the kernel {kernel} ended the process") if is_foreign else nullcontext():
            run = solve(problem, chosen, sigma, progress, stride)
    if problem.team.rank == 0:
        # The advice for an unhealthy run names what dt does not resolve.
        for doubt in doubts(run, problem, chosen) or unresolved(problem, chosen):
            warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return run


def prepare_kernel(propagator: Propagator, name: Any, problem: Setup) -> SelfEnergy | None:
    if not propagator.takes_kernel:
        if name is not None:
            raise InputError(f"{propagator.name} forms no self-energy and takes no kernel; leave out {name!r}")
        return None
    return for_system(_chosen_kernel(DEFAULT_KERNEL if name is None else name, problem), problem.system)


def _chosen_kernel(name: Any, problem: Setup) -> SelfEnergy:
    interaction = problem.system.kernel_interaction
    if (error := error_for_auto(name)) is None:
        kernel = single_kernel(name)
        if kernel.file:
            require_sound(kernel, interaction)
        return with_note_shown(SelfEnergy(kernel.record, interaction))
    sigma = fastest_kernel(interaction, error, free_motion(problem) if error else None)
    # Each rank may have timed another winner.
    agreed = problem.team.everyone(sigma.kernel)[0] if isinstance(problem, Problem) else sigma.kernel
    return sigma if sigma.kernel == agreed else self_energy(interaction, agreed)


def solve(
    problem: Problem,
    propagator: Propagator,
    sigma: SelfEnergy | None,
    progress: Progress | None = None,
    stride: int = 1,
) -> Run:
    propagation = Propagation(problem, propagator, sigma, stride)
    try:
        for done in propagation:
            if progress:
                progress(done, problem.steps)
    except BlowUp as blow_up:
        blow_up.advice = advice(blow_up.run, problem, propagator)
        raise
    return propagation.run()
