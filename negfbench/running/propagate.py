"""One run from Python objects."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from ..arguments import Progress, whole_number
from ..errors import InputError, PhysicsWarning
from ..harness.candidates import is_package_revision, single_candidate
from ..host.team import Team
from ..host.threads import fair_threads
from ..inputs.job import Job, Start
from ..inputs.schedule import kicked
from ..model.state import State
from ..model.system import System, density_matrix, require_system
from ..model.validation import hermitian_matrix
from ..propagating.abilities import solved_diagram
from ..propagating.at_revision import propagate_at_revision
from ..propagating.choosing import PROPAGATORS, name_with_options, settings_in_name
from ..propagating.driver import DEFAULT_PROPAGATOR
from ..propagating.health import doubts
from ..propagating.problems import started_from, valid_step
from ..propagating.run import Run
from ..registry.problem import Drive, Ramp, Setup
from ..storing.checkpoints import passing_signals_on
from .executing import execute, require_progress, take_up
from .plans import plan_run
from .request import Saving
from .settings import Settings
from .solvers import require_all_taken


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
    progress: Progress | bool | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    checkpoint_every: float | None = None,
) -> Run:
    """Solve dρ/dt = −i[h + Σ_HF, ρ] − J − J† from an uncorrelated ρ₀, or from a state that `equilibrium` gave.

    `system` is the `System`. `rho0` is ρ₀, a Hermitian N_b × N_b matrix with eigenvalues in [0, 1], or a `State`. The
    run goes from t = 0 to `steps` times `dt`.

    `propagator` is a name, a .py file or a `Propagator`. Options may follow a name or file, and then a git revision:
    "gkba:scheme=plain", "g1g2:diagram=dsl", "./rk4.py", "kbe@HEAD~1". A revision runs in a process of its own.

    `kernel` defaults to gemm for a propagator that takes one, and may be "auto". `drive(t)` is added to h.
    `ramp(t)` scales both vertices of the second-Born self-energy, and Σ_HF too with `ramp_mean_field`. A Hermitian
    `kick` acts as exp(−i kick) at t = 0. `options` are the propagator's own. Every `stride`-th step is kept. With an
    mpi4py communicator `comm`, its ranks share the work and each gets the whole run. `progress(done, steps)` is
    called as the run goes, and True draws a bar. A blow-up raises `BlowUp`, which holds the run so far.

    With `out`, the run is saved to that HDF5 file as it goes, every two seconds or every `checkpoint_every`. After a
    kill, the same call with `resume=True` goes on from there, also to more `steps`. `force=True` starts anew.

    `diagram` is the approximation: "second-born", or with g1g2 also "gw", "t-matrix" or "dsl". A state brings its own.

    Any unit of energy will do. `dt` and all other times are in its inverse, with ħ = 1.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> run = nb.propagate(system=dimer, rho0=np.diag([1, 0]), dt=0.1, steps=10, propagator="g1g2")
    >>> print(run.times[-1], run.particle_number[-1].round(6))
    1.0 2.0
    """
    require_system(system)
    saving = Saving.checked(out, resume, force, checkpoint_every)
    require_progress(progress)
    candidate = single_candidate(propagator, PROPAGATORS, here=not is_package_revision(propagator, PROPAGATORS))
    chosen, (diagram, options) = candidate.plain, settings_in_name(candidate, diagram, options)
    if candidate.is_installed and candidate.revision:
        if comm is not None or out is not None or not isinstance(kernel, str | None):
            raise InputError(
                f"{candidate.label} runs in a process of its own, with no `comm`, no `out`, and a kernel by name"
            )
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
    given: dict[str, Any] = {
        "dt": valid_step(dt),
        "steps": whole_number("steps", steps, least=0),
        "stride": whole_number("stride", stride),
    }
    given |= {"kernel": kernel, "diagram": diagram and solved_diagram(chosen, diagram), "options": options}
    settings = Settings(given | {"named": name_with_options(candidate)}, {}, {})
    require_all_taken(settings, [chosen])
    job = Job(name=chosen.name, size=system.size, start=lambda _: Start(setup))
    plan, _ = plan_run(job, setup, settings, [chosen], Team(comm))
    problem = plan.problem
    with saving.outputs(problem.team) as outputs, fair_threads(problem.team), passing_signals_on():
        plan = replace(plan, path=saving.out, resumed=outputs.result(saving.out))
        run, _ = execute(take_up(plan), plan.label, progress, saving.checkpoint_every)
    if problem.team.rank == 0:
        # The advice for an unhealthy run names what dt does not resolve.
        for doubt in doubts(run, problem, chosen) or plan.unresolved():
            warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return run
