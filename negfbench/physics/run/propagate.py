"""One run from Python objects, in this process or with a package as of a git revision."""

import math
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ...arguments import Progress, whole_number
from ...errors import InputError, PhysicsWarning
from ...harness.candidates.finding import Candidate, is_package_revision, single_candidate, timed_package
from ...harness.candidates.proof import vouch_for
from ...harness.workers.messages import Failure
from ...harness.workers.worker import Worker
from ...host.ranks import Team
from ...host.threads import fair_threads, thread_count
from ...model.state import State
from ...model.system import System, density_matrix, require_system
from ...model.validation import hermitian_matrix
from ...registry.problem import Drive, Ramp, Setup
from ..inputs.job import Job, Start
from ..inputs.schedule import kicked
from ..propagators import PROPAGATORS, name_with_options, settings_in_name, solved_diagram
from ..sigma.sigma_call import PortableSystem
from .checkpoints import passing_signals_on
from .health import BlowUp, doubts
from .plans import execute, plan_run, require_progress, take_up
from .problems import started_from, valid_step
from .run import DATASETS, Run, load_settings
from .settings import Saving, Settings
from .solvers import require_all_taken
from .stepping import DEFAULT_PROPAGATOR

NO_TIME_LIMIT = 1e9


def propagate_at_revision(candidate: Candidate, system: System, rho0: Any, arguments: Mapping[str, Any]) -> Run:
    """Run `propagate` with its further `arguments` in a worker that has the candidate's revision."""
    checkout = candidate.checkout
    assert checkout
    with (
        tempfile.TemporaryDirectory() as folder,
        Worker(thread_count(), NO_TIME_LIMIT, math.inf, checkout.interpreter, holds_to_threads=False) as worker,
    ):
        if isinstance(rho0, State):
            rho0.save(start := Path(folder, "state.h5"))
        else:
            start = rho0
        try:
            parts, doubts, cause = worker.call(_propagate, PortableSystem.of(system), start, dict(arguments))
        except Failure as failure:
            raise InputError(f"{candidate.label}: {failure}") from None
        finally:
            vouch_for(checkout, worker.loaded_files())
    parts["settings"]["revision"] = checkout.commit
    if cause:
        raise BlowUp(Run(**parts), cause)
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=3)
    return Run(**parts)


def _propagate(system: PortableSystem, start: Any, arguments: dict[str, Any]) -> tuple[dict[str, Any], list[str], str]:
    """Return the parts of the run, its warnings, and the cause of any blow-up."""
    nb, cause = timed_package(), ""
    with warnings.catch_warnings(record=True, action="always", category=nb.PhysicsWarning) as caught:
        try:
            rho0 = nb.load_state(start) if isinstance(start, Path) else start
            run = nb.propagate(system.in_timed_package(), rho0, **arguments)
        except nb.BlowUp as blow_up:
            run, cause = blow_up.run, blow_up.cause
    parts = {name: getattr(run, name) for name in (*DATASETS, "settings", "extras")}
    return parts, [str(each.message) for each in caught if each.category is nb.PhysicsWarning], cause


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
    stride: int | None = None,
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
    `kick` acts as exp(−i kick) at t = 0. `options` are the propagator's own. Every `stride`-th step is kept: by
    default all, or of a large lattice that is solved for each k, about 600 MB of them. With an mpi4py communicator
    `comm`, its ranks share the work and each gets the run. `progress(done, steps)` is called as the run goes, and True
    draws a bar. A blow-up raises `BlowUp`, which holds the run so far.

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
        later = {"kernel": kernel, "drive": drive, "ramp": ramp, "diagram": diagram, "kick": kick, "stride": stride}
        arguments: dict[str, Any] = {name: value for name, value in later.items() if value is not None}
        arguments |= {"dt": dt, "steps": steps, "propagator": candidate.plugin, "options": options}
        arguments |= {"ramp_mean_field": ramp_mean_field}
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
        "stride": stride,
    }
    given |= {"kernel": kernel, "diagram": diagram and solved_diagram(chosen, diagram), "options": options}
    # A default stride depends on the steps, and a run that goes on keeps its own.
    path = saving.out if resume and system.cells else None
    stored = {"stride": load_settings(path)["stride"]} if path and path.is_file() else {}
    settings = Settings(given | {"named": name_with_options(candidate)}, {}, stored)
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
