"""From a request to the runs that it stands for, and to those that take their place if a solver fails."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, PhysicsWarning
from ...host.files import user_path
from ...host.outputs import Outputs
from ...host.paths import shortened
from ...model.identity import SYSTEM, difference, identity_of_system, same
from ...model.state import State, load_state, momentum_note, rough_kernel_note, write_state
from ...registry.loading import cases
from ...registry.problem import Setup
from ...registry.records import DEFAULT_EQUATIONS, Propagator
from ..inputs.job import Job, Start
from ..inputs.sources import Reading, holds_integrals, load_job
from ..propagators import of_the_answer, require_shareable, require_takes_state, solved_diagram
from ..sigma.choosing import error_for_auto
from ..sigma.kernels import single_kernel
from ..trajectory import identity_of_state, solver_name
from .checkpoints import START_ANEW, has_stopped, require_same_system
from .files import Names
from .plans import RunPlan, plan_run, take_up, with_kicks
from .preparing import preparation_of, prepare
from .problems import USUAL_TRAJECTORY_BYTES, require_trajectories_fit, started_from, trajectory_bytes
from .run import load_settings
from .settings import Grid, JobRequest, Settings, StrideMisfit, fewest_points, shared_by_job, with_name_taken_apart
from .solvers import Solver, require_all_taken, solvers_of

COMPANIONS = ("-state.h5", "-unkicked.h5")
"""The endings that follow the name of a run in the names of its further results."""
# A solver that nobody named may take this long by its own estimate, or this many times as long as the cheapest.
AFFORDABLE_SECONDS, AFFORDABLE_FACTOR = 600, 10
MOST_EXCITED = 0.1


@dataclass(frozen=True)
class Origin:
    state: State
    setup: Setup
    """The job's own setup, started from that state."""
    path: Path | None

    def note(self) -> str:
        state = self.state
        highest, lowest = state.natural_occupations[[0, -1]]
        level = f", μ = {state.settings['mu']:.6g}" if isinstance(state.settings.get("mu"), float) else ""
        quench = "" if same(state.physics.get("h"), self.setup.system.h) else "; h changes at t = 0"
        place = f"{self.path}: " if self.path else ""
        maker = solver_name(state.settings) + momentum_note(state.settings) + rough_kernel_note(state)
        return (
            f"{place}{state.kind} state of {maker} "
            f"with energy {state.energy:.10f}{level}, "
            f"natural occupations from {lowest:.4f} to {highest:.4f}, {state.residual:.1e} from rest{quench}"
        )


def stored_origin(start: Start, path: Path) -> Origin:
    state = load_state(path)
    if start.confined and not same(state.physics.get("h"), start.confined.h):
        raise InputError(f"{path} was not prepared with the case file's initial.potential; leave one of the two out")
    try:
        return Origin(state, started_from(start.setup, state), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_preparable(start: Start, settings: Settings, plan: RunPlan) -> None:
    """Make the cheap checks of a state that is still to be prepared, and of the run that it would resume."""
    system, propagator = start.confined or start.setup.system, plan.propagator
    if propagator.validate_equilibrium:
        options, diagram = settings.equilibrium_options(propagator), settings.diagram(propagator)
        propagator.validate_equilibrium(preparation_of(system, propagator, None, options, diagram))
    if plan.resumed and plan.path:
        require_same_system(plan.problem, plan.propagator, plan.stride, plan.path)


def prepared_origin(
    start: Start, settings: Settings, propagator: Propagator, path: Path | None, is_resumed: bool, outputs: Outputs
) -> Origin:
    """Prepare the job's state. A resumed job takes up the one that it saved, if that is still the one asked for."""
    system = start.confined or start.setup.system
    options = settings.equilibrium_options(propagator)
    diagram = solved_diagram(propagator, settings.diagram(propagator))
    require_shareable(propagator, outputs.team)
    if path and is_resumed:
        state = load_state(path)
        require_takes_state(propagator, state)
        # What is not said again keeps the value that it had, whatever today's default is.
        then = {**propagator.equilibrium_options, **state.settings.get("options", {})}
        then, options = of_the_answer(then), of_the_answer(options)
        now = identity_of_system(system, diagram=diagram, options=then | options)
        if cause := difference(identity_of_state(state) | {"options": then}, now, (*SYSTEM, "options")):
            raise InputError(f"cannot resume with {path}: {cause}; {START_ANEW}")
        return Origin(state, started_from(start.setup, state), path)
    # A resumed run has lost the file of its state.
    lost = settings.resumed.get("initial")
    if lost:
        # Today's defaults may be others. What the state has found for an option stands beside it, but μ is a result.
        found = {name: lost[name] for name in propagator.equilibrium_options if name in lost and name != "mu"}
        options = {**lost.get("options", {}), **found, **options}
    state = outputs.decided_once(lambda: prepare(system, propagator, settings.kernel(propagator), options, diagram))
    if path and not lost and outputs.team.rank == 0:
        write_state(state, path)
    return Origin(state, started_from(start.setup, state), path)


def replace_lost_state(origin: Origin, plan: RunPlan, outputs: Outputs) -> None:
    """Write the new state only if the run can go on from it. Any other would be in the way of the next try."""
    try:
        take_up(plan)
    except InputError as error:
        raise InputError(f"{origin.path} is missing, so the state was prepared again; {error}") from None
    if origin.path and outputs.team.rank == 0:
        write_state(origin.state, origin.path)


def find_state(settings: Settings, run_path: Path | None) -> Path:
    """A resumed run looks beside itself first, as its folder may have been moved."""
    stated = user_path(settings.get("state"))
    if run_path is None or shortened(settings.resumed.get("state")) != shortened(settings.get("state")):
        return stated
    places = [run_path.parent / settings.resumed.get("state_from_run", stated), stated, run_path.with_name(stated.name)]
    return next((place for place in places if place.is_file()), stated)


@dataclass(frozen=True, kw_only=True)
class Work:
    """One solver's runs: the one that is asked for, or for a spectrum one for each kick and then one without any."""

    plans: list[RunPlan]
    grid: Grid
    settings: Settings
    solvers: list[Propagator]
    """The solvers of the same equations, among which its own was the cheapest."""
    origin: Origin | None

    @property
    def plan(self) -> RunPlan:
        return self.plans[0]

    def seconds(self) -> float:
        return len(self.plans) * self.plan.seconds()


@dataclass(kw_only=True)
class Part:
    """The share of a job that ends in one result. If it names no propagator, it has several works to try."""

    job: Job
    start: Start
    outputs: Outputs
    path: Path | None
    shared: Origin | None
    """The stored state from which all runs of the job start."""
    stored: dict[str, Any]
    has_fixed_steps: bool
    is_picked: bool = False
    """Whether the job chooses the solver, and answers for its staying physical."""
    works: list[Work] = field(default_factory=list)
    """The works to try, with the present one first."""
    given_up: dict[str, str] = field(default_factory=dict)
    """Why equations were left behind, by their name."""
    passed_over: list[str] = field(default_factory=list)
    passed_first: str = ""
    """Why the first choice was passed over, if it was."""
    _is_resumed: dict[Path | None, bool] = field(default_factory=dict)

    @property
    def work(self) -> Work:
        return self.works[0]

    def plan(self, settings: Settings) -> None:
        """Plan all its works, with a stand-in for any state that is still to be prepared."""
        setup = _stand_in(self.start.setup) if settings.origin() == "equilibrium" else self.start.setup
        is_named = any(each.get("propagator") is not None for each in (settings.command_line, settings.case_file))
        self.is_picked = not (is_named or self.job.keeps_gkba)
        self._is_resumed[self.path] = "propagator" in settings.resumed
        if self._is_resumed[self.path]:
            self.works = [self._work(settings, solvers_of(self.job, settings)[0], setup, self.shared)]
            # A run that the user extends keeps its solver. One that was interrupted goes on as it would have.
            self.is_picked &= bool(settings.resumed.get("picked")) and self.work.grid.steps <= settings.resumed["steps"]
            self.given_up = dict(settings.resumed.get("given_up", {}))
            if not self.is_picked:
                return
            settings = settings.anew()
        done = {*self.given_up, *(work.plan.propagator.equations for work in self.works)}
        in_order = solvers_of(self.job, settings)
        if not self.works and not any(each.parallel for each in in_order[0]):
            # What the ranks could share would give another answer.
            require_shareable(in_order[0][0], self.outputs.team)
        for solvers in in_order:
            try:
                if solvers[0].equations not in done:
                    self.works.append(self._work(settings, solvers, setup, self.shared))
            except InputError as refusal:
                if isinstance(refusal, StrideMisfit) and not self.works:
                    raise
                self.passed_over.append(str(refusal))
        self._drop_the_dear(in_order[0][0].equations)
        if not self.works:
            raise InputError(self.passed_over[0])
        if self.work.plan.propagator.equations != in_order[0][0].equations and not self.work.plan.resumed:
            self.passed_first = self.passed_over[0]

    def begin(self) -> None:
        """Prepare the state of the first work that has one, and refuse now any file that cannot be resumed."""
        if self.is_picked and self._is_resumed[self.path] and any(map(_has_stopped, self.work.plans)):
            assert self.path
            require_same_system(self.work.plan.problem, self.work.plan.propagator, self.work.plan.stride, self.path)
            if self.go_on("it had stopped"):
                return
        first_refusal = None
        while True:
            try:
                self.works[0] = self._with_state(self.work)
                self._require_weak_correlation()
                break
            except InputError as refusal:
                first_refusal = first_refusal or refusal
                if self.work.plan.resumed or len(self.works) == 1:
                    raise self._explained(first_refusal) from None
                if self.work.origin and self.work.origin.path:
                    # The next solver's state replaces this one's.
                    self._is_resumed[self.work.origin.path] = False
                self.given_up[self.works.pop(0).plan.propagator.equations] = str(refusal)
        for plan in self.work.plans:
            take_up(plan)
        for cause in self.given_up.values() if first_refusal else ():
            self.warn(f"{cause}; the job goes on with {self.work.plan.label}")

    def _require_weak_correlation(self) -> None:
        """Refuse an approximation that was picked for a response, if its state is far from one determinant.

        The lines of pairs on Hubbard chains are off by 2 % at MOST_EXCITED, and soon by far more. If the exact solver
        is not next, this only warns.
        """
        plan, origin = self.work.plan, self.work.origin
        if not (self.is_picked and origin and DEFAULT_EQUATIONS in plan.propagator.stands_in_for) or plan.resumed:
            return
        occupations = origin.state.natural_occupations
        if (excited := occupations[occupations < 0.5].max(initial=0)) > MOST_EXCITED:
            cause = (
                f"the state is too strongly correlated for {plan.label}, as it fills an empty orbital to {excited:.2f}"
            )
            if len(self.works) > 1 and not self.works[1].plan.propagator.diagrams:
                raise InputError(cause)
            self.warn(f"{cause}, and the exact solution is out of reach; expect errors of several per cent or more")

    def go_on(self, cause: str) -> bool:
        """Turn to the next work that has a state, whose files replace those of the present one, if there is any."""
        failed = self.work.plan
        self.given_up[failed.propagator.equations] = f"{failed.label}: {cause}"
        self._is_resumed = dict.fromkeys(self._is_resumed, False)
        while len(self.works) > 1:
            try:
                self.works[:2] = [self._with_state(self.works[1])]
            except InputError as refusal:
                self.given_up[self.works.pop(1).plan.propagator.equations] = str(refusal)
                self.passed_over.append(str(refusal))
            else:
                self.warn(f"{failed.label}: {cause}; the job starts again with {self.work.plan.label}")
                return True
        return False

    def refine(self) -> bool:
        """Turn to the same work with half the step, if that can be afforded."""
        work, grid = self.work, self.work.grid
        before, self._is_resumed = self._is_resumed, dict.fromkeys(self._is_resumed, False)
        try:
            setup = work.origin.setup if work.origin else self.start.setup
            end = {"until": grid.dt * grid.steps} if work.settings.resumed.get("steps") else {}
            finer = self._work(work.settings.anew(dt=grid.dt / 2, **end), [work.plan.propagator], setup, work.origin)
        except InputError:
            finer = None
        if finer is None or finer.seconds() > max(AFFORDABLE_SECONDS, AFFORDABLE_FACTOR * work.seconds()):
            self._is_resumed = before
            return False
        plans = [replace(plan, stored=plan.stored | {"may_refine": True}) for plan in finer.plans]
        self.works[0] = replace(finer, plans=plans, grid=finer.grid._replace(may_refine=True))
        return True

    def warn(self, text: str) -> None:
        if self.outputs.team.rank == 0:
            warnings.warn(text, PhysicsWarning, stacklevel=1)

    def require_preparable(self) -> None:
        """Refuse what can be refused without the state, unless another solver may then take over."""
        settings, plan = self.work.settings, self.work.plan
        if settings.origin() and "propagator" in settings.resumed and "initial" not in settings.resumed:
            raise InputError(
                f"cannot resume {self.path} from a correlated state, as it began without one; leave that out"
            )
        is_wanted = settings.origin() == "equilibrium" and not self._claim(self._beside("state"))
        if is_wanted and (plan.resumed or len(self.works) == 1):
            try:
                require_preparable(self.start, settings, plan)
            except InputError as refusal:
                raise self._explained(refusal) from None

    def _explained(self, refusal: InputError) -> InputError:
        """Return the refusal of a state, and if nobody has asked for that, the way to do without."""
        settings = self.work.settings
        if replace(settings, starts_at_rest=False).origin() == settings.origin():
            return refusal
        return InputError(f"{refusal}; a kick or pulse starts from that state, unless you give --equilibrium false")

    def _work(self, settings: Settings, solvers: list[Propagator], setup: Setup, origin: Origin | None) -> Work:
        plan, grid = plan_run(self.job, setup, settings, solvers, self.outputs.team, self.has_fixed_steps)
        stored = plan.stored | self.stored | ({"picked": True} if self.is_picked else {})
        stored |= {"given_up": dict(self.given_up)} if self.given_up else {}
        plan = replace(plan, stored=stored, must_stay_physical=self.is_picked)
        plans, paths, kicks = [plan], [self.path], list(self.job.spectra.items())
        if kicks and grid.dt * grid.steps > kicks[0][1].time:
            for number, (name, kick) in enumerate(kicks[1:], 2):
                plans.append(with_kicks(plan, setup, (kick,), f"with the kick {name}"))
                paths.append(self._beside(f"kick{number}"))
            plans.append(with_kicks(plan, setup, (), "without the kick"))
            paths.append(self._beside("unkicked"))
            if not all(each.problem.per_momentum for each in plans):
                # A kernel's error cancels only between runs that both use it.
                plans = [replace(each, problem=replace(each.problem, per_momentum=False)) for each in plans]
        plans = [replace(each, path=path, resumed=self._claim(path)) for each, path in zip(plans, paths, strict=True)]
        return Work(plans=plans, grid=grid, settings=settings, solvers=solvers, origin=origin)

    def _with_state(self, work: Work) -> Work:
        settings = work.settings
        if settings.origin() != "equilibrium":
            return self._work(settings, work.solvers, self.start.setup, self.shared)
        has_state = self._claim(path := self._beside("state"))
        origin = prepared_origin(self.start, settings, work.solvers[0], path, has_state, self.outputs)
        work = self._work(settings, work.solvers, origin.setup, origin)
        if "initial" in settings.resumed and not has_state:
            replace_lost_state(origin, work.plan, self.outputs)
        return work

    def _drop_the_dear(self, first_choice: str) -> None:
        """The yardstick is the cheaper of the first choice and the GKBA. A run that is resumed stays at any cost."""
        yardsticks = [
            each for each in self.works if each.plan.propagator.equations in (first_choice, DEFAULT_EQUATIONS)
        ]
        least = min((each.seconds() for each in yardsticks), default=0.0)
        resumed = [each.seconds() for each in self.works if "propagator" in each.settings.resumed]
        most = max(AFFORDABLE_SECONDS, AFFORDABLE_FACTOR * least, *resumed)
        for work in (work for work in self.works if work.seconds() > most):
            self.passed_over.append(f"{work.plan.label} would take about {work.seconds() / 3600:.1g} hours")
        self.works = [work for work in self.works if work.seconds() <= most]

    def _claim(self, path: Path | None) -> bool:
        """Claim the file of a result once, and return whether it is to be resumed."""
        if path not in self._is_resumed:
            self._is_resumed[path] = self.outputs.result(path)
        return self._is_resumed[path]

    def _beside(self, what: str) -> Path | None:
        if (path := self.path) is None:
            return None
        return path.with_name(f"{path.name.removesuffix('.h5') if path.suffix else path.name + '.out'}-{what}.h5")


def plan_parts(request: JobRequest, solvers: list[Solver], files: Names | None, outputs: Outputs) -> list[Part]:
    """Return a planned part for each solver. No state has been prepared yet."""
    paths: Sequence[Path | None] = [None] * len(solvers)
    stored: list[dict[str, Any]] = [{} for _ in solvers]
    if files:
        paths = files.results
        stored = [load_settings(path) if old else {} for path, old in zip(files.results, files.resumed, strict=True)]
    # A run that had not begun when the job was stopped goes on the grid of those that had.
    begun = next(filter(None, stored), {})
    size = begun.get("size") if request.size is None and request.case in cases() else request.size
    job = load_job(request.case, size, reading := _reading(request, begun))
    if begun and len(job.spectra) > 1 and "kicks" not in begun:
        # Its kicks have acted together.
        job = replace(job, spectra={})
    settings = [
        Settings(
            with_name_taken_apart(request.given | solver._asdict()),
            with_name_taken_apart(job.stated),
            each or shared_by_job(begun),
        )
        for solver, each in zip(solvers, stored, strict=True)
    ]
    named = [solvers_of(job, each)[0][0] for each in settings if each.get("propagator") is not None]
    if job.starts_at_rest and not (begun or settings[0].get("switch_on")) and all(each.equilibrium for each in named):
        settings = [replace(each, starts_at_rest=True) for each in settings]
    copies = len(settings) + len(job.spectra)
    points = fewest_points(job, settings[0])
    if (
        trajectory_bytes(job.size, points) > USUAL_TRAJECTORY_BYTES
        and not settings[0].stated_stride()
        and job.has_cells()
    ):
        # The default stride may yet make it fit.
        points = 1
    require_trajectories_fit(job.size, copies * points, outputs.team)
    kind, switching = settings[0].origin(), settings[0].schedule(job).switching
    if kind and switching and switching.duration:
        raise InputError("a correlated state has its correlations already; leave out --switch-on or switching.duration")
    shared = stored_origin(job.start(True), find_state(settings[0], paths[0])) if kind == "state" else None
    if shared and shared.path:
        outputs.protect(shared.path)
        settings = [replace(each, state_kind=shared.state.kind) for each in settings]
    require_all_taken(settings[0], [one for each in settings for group in solvers_of(job, each) for one in group])
    if (kernel := settings[0].get("kernel")) is not None and error_for_auto(kernel) is None:
        single_kernel(kernel)
    start = Start(shared.setup) if shared else job.start(bool(kind))
    kept: dict[str, Any] = {"reading": reading._asdict()} if reading.spin is not None or reading.spinors else {}
    kept |= {"kicks": list(job.spectra)} if len(job.spectra) > 1 else {}
    parts, is_fixed = [], any(solver.order is not None for solver in named)
    for each, path in zip(settings, paths, strict=True):
        way = {"state_from_run": os.path.relpath(shared.path, path.parent)} if shared and shared.path and path else {}
        parts.append(
            Part(
                job=job,
                start=start,
                outputs=outputs,
                path=path,
                shared=shared,
                stored=kept | way,
                has_fixed_steps=is_fixed,
            )
        )
        parts[-1].plan(each)
    return parts


def _has_stopped(plan: RunPlan) -> bool:
    return bool(plan.resumed and plan.path and has_stopped(plan.path))


def _reading(request: JobRequest, begun: dict[str, Any]) -> Reading:
    """Return how to read the integrals. What a resumed run is not told again stays as it was."""
    given = request.reading
    if not holds_integrals(request.case):
        return given
    then = begun.get("reading", {"spin_orbitals": begun.get("spin_orbitals", False)})
    unsaid = [name for name, value in given._asdict().items() if value is None or value is False]
    return given._replace(**{name: then[name] for name in unsaid if name in then})


def _stand_in(setup: Setup) -> Setup:
    """Return the setup with the lowest levels of h filled, in place of the state to come.

    On a lattice, equal levels share their electrons, so that it repeats from cell to cell as the state will.
    """
    system = setup.system
    levels, orbitals = np.linalg.eigh(system.h)
    count = (system.n_electrons or system.size) // system.capacity
    occupations = (np.arange(system.size) < count).astype(float)
    if system.cells:
        is_shared = np.abs(levels - levels[count - 1]) <= 1e-6 * np.abs(levels).max()
        occupations[is_shared] = occupations[is_shared].mean()
    return replace(setup, rho0=(orbitals * occupations) @ orbitals.conj().T)
