"""Propagators side by side on one run, each checked against another solution of its equations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.named_cases import build_case
from ..model.validation import Array
from ..registry.records import Case
from ..timing.entrant import Entrant
from ..timing.failure import Failure
from ..timing.forecast import Cost
from ..timing.heat import Outcome
from ..timing.plugin import Plugin
from ..timing.run_workload import End, RunWorkload, require_right_end
from .cells import RunCell
from .passes import Contest

# A peer may take this many times as long as the run that it checks is allowed to.
PEER_ALLOWANCE = 4


@dataclass(frozen=True)
class Rules:
    """What all the run contests of a measurement share."""

    case: Case
    kernel: Plugin | None
    limit: float
    peers: Mapping[Entrant, Entrant] = field(default_factory=dict)
    """Whose result each entrant must agree with."""
    admit: Callable[[Entrant, RunCell], float] = lambda entrant, cell: 1.0
    """Raises Failure for an entrant that may not be timed, and else returns the bytes that its run needs."""


@dataclass
class RunContest(Contest):
    blanks: Mapping[Entrant, RunCell]
    rules: Rules
    converged: Mapping[Entrant, tuple[Entrant, RunCell]] = field(default_factory=dict)
    """For an entrant whose error is wanted, the run that it is taken from."""
    known: Mapping[Entrant, Array | None] = field(default_factory=dict)
    """For an entrant without a peer, the final ρ of a converged run."""

    def __post_init__(self) -> None:
        self.limit = self.rules.limit
        self._workloads: dict[Entrant, RunWorkload] = {}
        self._ends: dict[tuple[Entrant, int, float | None], End | Failure] = {}

    def workload(self, entrant: Entrant) -> RunWorkload:
        if entrant not in self._workloads:
            cell = self.blanks[entrant]
            try:
                memory, workload = self.rules.admit(entrant, cell), self._run_of(cell)
            except InputError as error:
                raise Failure("skipped", str(error)) from None
            # Memory is the only sign of an exponential cost before it is too late.
            costs = {
                "steps": Cost(("steps", cell.size), cell.steps, (cell.steps**2,)),
                "size": Cost(("size", cell.steps), cell.size, (cell.size**4, memory)),
            }
            self._workloads[entrant] = replace(workload, cost=costs.get(cell.study, workload.cost))
        return self._workloads[entrant]

    def _run_of(self, cell: RunCell) -> RunWorkload:
        options = {"tolerance": cell.tolerance} if cell.tolerance else {}
        setup = build_case(self.rules.case, cell.size)
        coarse = cell.study == "precision"
        return RunWorkload.of(setup, cell.dt, cell.steps, kernel=self.rules.kernel, options=options, may_blow_up=coarse)

    def verify(self, entrant: Entrant, outcome: Outcome) -> None:
        workload, peer, end = self.workload(entrant), self.rules.peers.get(entrant), outcome.facts["end"]
        known, affordable = self.known.get(entrant), PEER_ALLOWANCE * self.limit

        def peer_rho(halved: bool) -> Array | None:
            plain = replace(workload, options={})
            if peer is None:
                return known
            # Once there is a difference to explain, no cost is spared.
            return self._rho(peer, plain.halved(), math.inf) if halved else self._rho(peer, plain, affordable)

        def finer_end() -> End:
            return self._end(entrant, workload.halved(), math.inf)

        outcome.facts["error"] = require_right_end(end, finer_end, peer_rho, peer.label if peer else "a converged run")
        if entrant in self.converged:
            solver, cell = self.converged[entrant]
            rho = self._rho(solver, self._run_of(cell), affordable)
            outcome.facts["error"] = None if rho is None else float(np.abs(end.rho - rho).max())

    def fields(self, entrant: Entrant, outcome: Outcome, earlier: RunCell | None) -> dict[str, Any]:
        return {"error": outcome.facts["error"]}

    def _rho(self, solver: Entrant, workload: RunWorkload, limit: float) -> Array | None:
        try:
            return self._end(solver, workload, limit).rho
        except Failure:
            return None

    def _end(self, solver: Entrant, workload: RunWorkload, limit: float) -> End:
        """An untimed run, made once."""
        key = solver, workload.steps, workload.options.get("tolerance")
        if key not in self._ends:
            try:
                if solver.forecast.seconds(workload.cost) > limit:
                    raise Failure("skipped", "too slow")
                solver.set_up(workload)
                self._ends[key] = end = solver.worker.ask("end")
                solver.forecast.note(workload.cost, end.seconds)
            except Failure as failure:
                self._ends[key] = failure
        if isinstance(found := self._ends[key], Failure):
            raise found
        return found
