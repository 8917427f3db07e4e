"""Timed runs of propagators, each checked against another solution of its equations. Several suites share them."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..harness.candidates.finding import Candidate, find_candidate, timed_package
from ..harness.results.cells import Cell
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Cost, Runner
from ..harness.timing.stopwatch import Stopwatch
from ..harness.timing.suite import Workload
from ..harness.timing.turns import Timing
from ..harness.workers.messages import Failure
from ..model.validation import Array, dagger
from ..physics.inputs.job import build_case
from ..physics.propagators import DIAGRAM, PROPAGATORS, diagram_and_options, peer_of, solved_diagram
from ..physics.sigma.sigma_call import PortableSystem
from ..registry.loading import propagators
from ..registry.records import Case

# A defect below this needs no excuse. Nor does one below so many times the `tolerance` of an adaptive propagator.
FLOOR = 5e-6
TOLERANCES = 100
# No memory is an excuse for a larger error of ρ.
MOST_LOST = 0.1
# Halving dt takes even a first-order error to a half.
SHRINKING = 0.7
# Multistep methods reach their regular step, and what that imports, only after a few of another kind.
WARM_UP_STEPS = 8
MOST_POINTS = 41

Diagrams = Mapping[Runner, str | None]
"""The diagram that each runner solves."""

# A peer may take this many times as long as the run that it checks is allowed to.
PEER_ALLOWANCE = 4


class End(NamedTuple):
    """How a run ended."""

    rho: Array
    violation: float
    """The worst violation of Hermiticity or of the particle number."""
    floor: float
    seconds: float
    path: Array
    """ρ at up to MOST_POINTS even times."""
    lost: float = 0.0
    """How far a limited memory may take ρ from a peer's. No dt mends that, and the run is ranked with that error."""


@dataclass(frozen=True, kw_only=True)
class RunCall:
    """One run to time. Its physics is held as arrays and functions, which any revision can read."""

    system: PortableSystem
    arguments: Mapping[str, Any]
    """rho0, drive, ramp and ramp_mean_field."""
    dt: float
    steps: int
    kernel: Candidate | None = None
    """The kernel, for a propagator that takes one."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The propagator's options. These and the diagram override the candidate's own."""
    diagram: str | None = None
    may_blow_up: bool = False
    """Whether dt is too long on purpose."""
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """The run's cost, which by default says nothing about any other run."""

    @classmethod
    def of(cls, setup: Any, dt: float, steps: int, **more: Any) -> Self:
        arguments = {name: getattr(setup, name) for name in ("rho0", "drive", "ramp", "ramp_mean_field")}
        return cls(system=PortableSystem.of(setup.system), arguments=arguments, dt=dt, steps=steps, **more)

    def halved(self) -> Self:
        return replace(self, dt=self.dt / 2, steps=2 * self.steps)

    def trials(self) -> Iterator[Self]:
        """Give no trials, since a run warms up by itself and is forecast from the runs before it."""
        return iter(())

    def stopwatch(self, candidate: Candidate) -> "RunStopwatch":
        return RunStopwatch(candidate, self)


class RunStopwatch(Stopwatch):
    """A stopwatch for a whole `nb.propagate`, after a short one has paid for imports and compiling."""

    def __init__(self, candidate: Candidate, run: RunCall) -> None:
        self.propagator, self.run = candidate.find(timed_package().propagators()), run
        diagram, options = diagram_and_options(self.propagator, candidate.options)
        self.options, diagram = options | dict(run.options), run.diagram or diagram
        self.numerics = {"propagator": candidate.record or candidate.plugin, "dt": run.dt, "options": self.options}
        if run.kernel and self.propagator.takes_kernel:
            self.numerics["kernel"] = run.kernel.name
        if diagram:
            self.numerics["diagram"] = diagram
        self.system = run.system.in_timed_package()
        super().__init__(lambda: self._propagate(run.steps))
        self._propagate(min(WARM_UP_STEPS, run.steps))

    def _propagate(self, steps: int) -> Any:
        nb = timed_package()
        try:
            # Doubts about the physics have no bearing on the cost.
            with warnings.catch_warnings(action="ignore", category=nb.PhysicsWarning):
                return nb.propagate(
                    self.system, steps=steps, **self.run.arguments, **self.numerics, progress=self.pause
                )
        except nb.InputError as error:
            raise Failure("skipped", str(error)) from None
        except nb.BlowUp as error:
            is_excused = self.run.may_blow_up or error.is_foreseen
            raise Failure("skipped" if is_excused else "error", str(error)) from None

    def calibrate(self, forecast: float = 0.0) -> float:
        """Return 0 without timing, since a loop is one run and its cost is left to the first sample."""
        return 0.0

    def trajectory(self) -> Any:
        if self.result is None:
            self.time()
        return self.result

    def end(self) -> End:
        run = self.trajectory()
        violation = max(np.abs(run.rho - dagger(run.rho)).max(), np.ptp(run.particle_number))
        tolerance = {**self.propagator.options, **self.options}.get("tolerance")
        floor = max(FLOOR, TOLERANCES * tolerance) if isinstance(tolerance, float) else FLOOR
        lost = min(TOLERANCES * float(run.extras.get("sigma_at_cut", 0)), MOST_LOST)
        stride = math.ceil(len(run.rho) / MOST_POINTS)
        return End(run.rho[-1].copy(), float(violation), floor, self.seconds, run.rho[::stride].copy(), lost)

    def finish(self) -> dict[str, Any]:
        return {"end": self.end()}


def require_right_end(
    end: End, finer_end: Callable[[], End], peer_rho: Callable[[bool], Array | None], peer: str
) -> float | None:
    """Pass a run whose defects are tiny, or are step errors, which shrink when dt is halved. Returns Δρ to the peer.

    `peer_rho(halved)` is the final ρ of another solution of the same equations, or None if there is none.
    """

    def distance(ours: End, halved: bool) -> float | None:
        theirs = peer_rho(halved)
        return None if theirs is None else float(np.abs(ours.rho - theirs).max())

    def require_small(defect: float, finer: Callable[[], float | None], what: str) -> None:
        if defect <= end.floor:
            return
        if (smaller := finer()) is None:
            raise Failure("error", f"{what} by {defect:.1e}, and there is no run at half the dt to explain it")
        if not smaller <= max(end.floor, SHRINKING * defect):
            raise Failure("wrong", f"{what} by {defect:.1e}, and halving dt does not mend it")

    require_small(end.violation, lambda: finer_end().violation, "it breaks Hermiticity or the particle number")
    if (difference := distance(end, False)) is not None and difference > end.lost:
        require_small(difference, lambda: distance(finer_end(), True), f"its final ρ differs from that of {peer}")
    return difference


def untimed_end(runner: Runner, call: RunCall) -> End:
    runner.set_up(call)
    end: End = runner.worker.ask("end")
    return end


def own_diagrams(runners: Sequence[Runner]) -> Diagrams:
    return {runner: solved_diagram(runner.candidate.record, None) for runner in runners}


def established(candidate: Candidate, diagram: str | None) -> Candidate:
    """Return the first solver of the candidate's equations and this diagram, with default options, as their judge."""
    record = replace(candidate.record, diagrams=(diagram,)) if diagram else candidate.record
    if (peer := peer_of(record, propagators().values())) is record:
        return candidate
    name = f"{peer.name}:{DIAGRAM}={diagram}" if diagram in peer.diagrams[1:] else peer.name
    return find_candidate(name, PROPAGATORS)


def judges_of(diagrams: Diagrams, conditions: Conditions) -> dict[Runner, Runner]:
    """Return each runner's judge. Judges without a checkout share one process, since their runs are not timed."""
    referee, judges, found = conditions.worker(), dict[Hashable, Runner](), {}
    for runner, diagram in diagrams.items():
        first = established(runner.candidate, diagram)
        if (key := (first.name, id(first.plain))) not in judges:
            judges[key] = Runner(
                first, referee if first.is_installed or not first.checkout else conditions.worker(first)
            )
        found[runner] = judges[key]
    return found


def peers_among(judges: Mapping[Runner, Runner], diagrams: Diagrams, paired: bool = False) -> dict[Runner, Runner]:
    """Return each runner's peer, never itself. An established solver's is another revision of it, or in a pair OLD."""
    peers, firsts = {}, dict[Hashable, Runner]()
    for runner, judge in judges.items():
        ours, theirs = runner.candidate, judge.candidate
        first = firsts.setdefault((ours.record.equations, diagrams[runner]), runner)
        if ours.plain is not theirs.plain or ours.record.options != theirs.record.options:
            peers[runner] = judge
        elif first is not runner and (paired or first not in peers):
            peers[runner] = first
    return peers


@dataclass(frozen=True, kw_only=True)
class RunCell(Cell):
    """One propagator on one run. Its samples are seconds per run, and its error is that of ρ at the end."""

    propagator: str
    case: str
    study: str
    """What the run's series varies: steps, size or precision."""
    size: int
    steps: int
    dt: float
    tolerance: float | None = None
    kernel: str | None = None

    per = "run"
    # Starting its process takes longer than most runs.
    long_call_seconds = 0.0

    @property
    def candidate(self) -> str:
        return self.propagator

    @property
    def series_title(self) -> str:
        return f"{self.case}, {self.study} study"

    @property
    def extent(self) -> int:
        return self.size if self.study == "size" else self.steps

    @property
    def key(self) -> tuple[str, str]:
        tolerance = f", tolerance {self.tolerance:g}" if self.tolerance else ""
        return self.propagator, f"{self.series_title}, N_b = {self.size}, {self.steps} steps{tolerance}"


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What all the runs of a measurement share."""

    case: Case
    kernel: Candidate | None
    limit: float
    peers: Mapping[Runner, Runner] = field(default_factory=dict)
    """The peer whose result each runner must agree with."""
    known: Array | None = None
    """The final ρ of a converged run, for runners without a peer."""
    memory: Callable[[Runner, RunCell], float] = lambda runner, cell: 1.0
    """A function that gives the bytes that a run needs, or raises InputError if the propagator refuses the run."""
    ends: dict[Hashable, End | Failure] = field(default_factory=dict)
    """The ends of the untimed runs so far. A converged one serves a whole study."""


@dataclass(eq=False)
class RunWorkload(Workload):
    blanks: Mapping[Runner, RunCell]
    rules: Rules
    converged: Mapping[Runner, tuple[Runner, RunCell]] = field(default_factory=dict)
    """The solver and run that a runner's error is measured against, for each runner whose error is wanted."""

    def __post_init__(self) -> None:
        self.limit = self.rules.limit
        self._calls: dict[Runner, RunCall] = {}

    @property
    def title(self) -> str:
        cell = next(iter(self.blanks.values()))
        return f"{cell.case}, N_b = {cell.size}, {cell.steps} steps"

    def call(self, runner: Runner) -> RunCall:
        if runner not in self._calls:
            cell = self.blanks[runner]
            try:
                memory, call = self.rules.memory(runner, cell), self._run_of(cell)
            except InputError as error:
                raise Failure("skipped", str(error)) from None
            # Memory is the only sign of an exponential cost before it is too late.
            costs = {
                "steps": Cost(("steps", cell.size), cell.steps, (cell.steps**2,)),
                "size": Cost(("size", cell.steps), cell.size, (cell.size**4, memory)),
            }
            self._calls[runner] = replace(call, cost=costs.get(cell.study, call.cost))
        return self._calls[runner]

    def _run_of(self, cell: RunCell) -> RunCall:
        options = {"tolerance": cell.tolerance} if cell.tolerance else {}
        setup = build_case(self.rules.case, cell.size)
        coarse = cell.study == "precision"
        return RunCall.of(setup, cell.dt, cell.steps, kernel=self.rules.kernel, options=options, may_blow_up=coarse)

    def verify(self, runner: Runner, timing: Timing) -> None:
        call, peer, end = self.call(runner), self.rules.peers.get(runner), timing.facts["end"]
        if peer and peer.fault():
            peer = None
        known, affordable = self.rules.known, PEER_ALLOWANCE * self.limit

        def peer_rho(halved: bool) -> Array | None:
            plain = replace(call, options={})
            if peer is None:
                return known
            # Once there is a difference to explain, no cost is spared.
            return self._rho(peer, plain.halved(), math.inf) if halved else self._rho(peer, plain, affordable)

        def finer_end() -> End:
            return self._end(runner, call.halved(), math.inf)

        timing.facts["error"] = require_right_end(end, finer_end, peer_rho, peer.label if peer else "a converged run")
        if runner in self.converged:
            solver, cell = self.converged[runner]
            rho = self._rho(solver, self._run_of(cell), affordable)
            timing.facts["error"] = None if rho is None else float(np.abs(end.rho - rho).max())

    def fields(self, runner: Runner, timing: Timing, earlier: RunCell | None) -> dict[str, Any]:
        return {"error": timing.facts["error"]}

    def _rho(self, solver: Runner, call: RunCall, limit: float) -> Array | None:
        try:
            return self._end(solver, call, limit).rho
        except Failure:
            return None

    def _end(self, solver: Runner, call: RunCall, limit: float) -> End:
        """Return the end of an untimed run, which is made only once."""
        ends, size = self.rules.ends, next(iter(self.blanks.values())).size
        key = solver, size, call.dt, call.steps, call.options.get("tolerance"), call.may_blow_up
        if key not in ends:
            if solver.forecast.seconds(call.cost) > limit:
                raise Failure("skipped", "too slow")
            try:
                ends[key] = end = untimed_end(solver, call)
                solver.forecast.note(call.cost, end.seconds)
            except Failure as failure:
                ends[key] = failure
        if isinstance(found := ends[key], Failure):
            raise found
        return found


def run_series(cells: Sequence[RunCell], study: str) -> dict[str, dict[str, dict[int, RunCell]]]:
    """Return the timed runs of the study "steps" or "size": by what is fixed, then propagator, then N_t or N_b."""
    found: dict[str, dict[str, dict[int, RunCell]]] = defaultdict(lambda: defaultdict(dict))
    for run in sorted(cells, key=lambda run: run.extent):
        if run.ok and run.study == study:
            fixed = f"N_b = {run.size}" if study == "steps" else f"{run.steps} steps"
            found[f"{run.case}, {fixed}"][run.propagator][run.extent] = run
    return found
