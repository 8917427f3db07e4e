"""Approximations side by side: the time of a run, and its error against the exact solution, over the coupling."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...harness.candidates import Candidate
from ...harness.failure import Failure
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...harness.workload import Workload
from ...model.validation import Array
from ...propagating.trajectory import OCCUPATION_SLACK, occupation_excess, solver_name
from ...results.cells import UNVERIFIED, Cell
from ..propagation.call import RunCall, require_right_end, untimed_end

DT, STEPS = 0.05, 80


@dataclass(frozen=True, kw_only=True)
class DiagramCell(Cell):
    """One approximation on one run. Its samples are seconds per run, and its error is ρ's largest against exact."""

    propagator: str
    diagram: str
    case: str
    size: int
    coupling: float
    """The factor on the case's interaction."""
    duration: float
    unphysical: bool = False
    """Whether its occupations leave [0, 1]."""

    per = "run"

    @property
    def solver(self) -> str:
        return solver_name({"propagator": self.propagator, "diagram": self.diagram})

    @property
    def candidate(self) -> str:
        return f"{self.diagram} by {self.propagator}"

    @property
    def series_title(self) -> str:
        return f"{self.case} at coupling {self.coupling:g}"

    @property
    def extent(self) -> int:
        return self.size


@dataclass(kw_only=True)
class DiagramWorkload(Workload):
    solvers: Mapping[Runner, str]
    """The diagram of each."""
    case: str
    setup: Any
    coupling: float
    """The factor on the case's interaction."""
    referee: Runner
    limit: float
    kernel: Candidate | None = None
    peers: Mapping[Runner, Runner] = field(default_factory=dict)
    """Other solvers of each one's equations and diagram."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"case": self.case, "size": self.setup.system.size, "coupling": self.coupling}
        self.blanks = {
            runner: DiagramCell(propagator=runner.label, diagram=diagram, duration=DT * STEPS, status="ok", **place)
            for runner, diagram in self.solvers.items()
        }
        run = RunCall.of(self.setup, DT, STEPS, kernel=self.kernel, may_blow_up=True)
        self._run = replace(run, system=replace(run.system, interaction=self.coupling * run.system.interaction))
        self._exact, self._peer_rho = cache(self._solve_exactly), cache(self._solve_by_peer)

    @property
    def title(self) -> str:
        return f"{' and '.join(dict.fromkeys(self.solvers.values()))}, {super().title}"

    def _solve_exactly(self) -> Array | Failure:
        try:
            return untimed_end(self.referee, self._run).path
        except Failure as failure:
            return Failure("skipped", f"there is no exact solution to judge it by: {failure.detail}", UNVERIFIED)

    def _solve_by_peer(self, runner: Runner, halved: bool) -> Array | None:
        if not (peer := self.peers.get(runner)) or peer.fault():
            return None
        try:
            return untimed_end(peer, self.call(runner).halved() if halved else self.call(runner)).rho
        except Failure:
            return None

    def call(self, runner: Runner) -> RunCall:
        if isinstance(exact := self._exact(), Failure):
            raise exact
        return replace(self._run, diagram=self.solvers[runner])

    def verify(self, runner: Runner, timing: Timing) -> None:
        """Its checks and its peer show that it solves the diagram. What is left of the error is the diagram's own."""
        call, end = self.call(runner), timing.facts["end"]
        peer = self.peers[runner].label if runner in self.peers else ""
        require_right_end(end, lambda: untimed_end(runner, call.halved()), partial(self._peer_rho, runner), peer)
        timing.facts |= {"approximate": True, "error": float(np.abs(end.path - self._exact()).max())}

    def fields(self, runner: Runner, timing: Timing, earlier: DiagramCell | None) -> dict[str, Any]:
        excess = occupation_excess(timing.facts["end"].path).max()
        unphysical = bool(excess > OCCUPATION_SLACK)
        detail = f"occupations leave [0, 1] by {excess:.1g}" if unphysical else ""
        return {"error": timing.facts["error"], "unphysical": unphysical, "detail": detail}
