"""Propagators side by side on one run, each checked against another solution of its equations."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...harness.candidates import Candidate
from ...harness.failure import Failure
from ...harness.forecast import Cost
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...harness.workload import Workload
from ...inputs.named_cases import build_case
from ...model.validation import Array
from ...registry.records import Case
from ...results.cells import Cell
from .call import End, RunCall, require_right_end, untimed_end

# A peer may take this many times as long as the run that it checks is allowed to.
PEER_ALLOWANCE = 4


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
    """Whose result each runner must agree with."""
    known: Array | None = None
    """The final ρ of a converged run, for runners without a peer."""
    memory: Callable[[Runner, RunCell], float] = lambda runner, cell: 1.0
    """The bytes that a run needs. Raises InputError if the propagator refuses it."""
    ends: dict[Hashable, End | Failure] = field(default_factory=dict)
    """Of the untimed runs so far. A converged one serves a whole study."""


@dataclass
class RunWorkload(Workload):
    blanks: Mapping[Runner, RunCell]
    rules: Rules
    converged: Mapping[Runner, tuple[Runner, RunCell]] = field(default_factory=dict)
    """For a runner whose error is wanted, the run that it is taken from."""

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
        """An untimed run, made once."""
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
    """The timed runs of the study "steps" or "size": by what is held fixed, then propagator, then N_t or N_b."""
    found: dict[str, dict[str, dict[int, RunCell]]] = defaultdict(lambda: defaultdict(dict))
    for run in sorted(cells, key=lambda run: run.extent):
        if run.ok and run.study == study:
            fixed = f"N_b = {run.size}" if study == "steps" else f"{run.steps} steps"
            found[f"{run.case}, {fixed}"][run.propagator][run.extent] = run
    return found
