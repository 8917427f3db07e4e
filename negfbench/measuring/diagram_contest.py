"""Approximations side by side: the time of a run, and its error against the exact solution, over the coupling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..evaluating.eligible import DEFAULT_KERNEL
from ..inputs.named_cases import build_case
from ..model.diagrams import SECOND_BORN
from ..model.hartree_fock import hartree_fock
from ..model.system import System
from ..model.validation import Array, positive_number
from ..propagating.abilities import known_diagrams, require_known_diagram
from ..propagating.health import OCCUPATION_SLACK, occupation_excess
from ..propagating.posing import pose
from ..registry.loading import propagators, registry
from ..registry.problem import Setup
from ..registry.records import Case, Propagator
from ..timing.entrant import Entrant
from ..timing.failure import Failure
from ..timing.heat import Outcome
from ..timing.plugin import Plugin, installed_plugin
from ..timing.run_workload import End, RunWorkload, require_right_end
from .cells import DiagramCell
from .conditions import Conditions
from .conformance import first_fault
from .passes import Contest
from .plan import whole_numbers

EXACT = "exact"
DEFAULT_SIZE = 6
DEFAULT_COUPLINGS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
LARGEST_COUPLING = 1000
DT, STEPS = 0.05, 80


def solvers_of(diagrams: Sequence[str]) -> list[tuple[Propagator, str]]:
    """Second Born is timed only in propagators that solve another diagram too, if any does, so that times compare."""
    found = []
    for diagram in known_diagrams() if list(diagrams) == ["all"] else dict.fromkeys(diagrams):
        require_known_diagram(diagram)
        able = [each for each in propagators().values() if diagram in each.diagrams]
        found += [(each, diagram) for each in [each for each in able if each.diagrams != (SECOND_BORN,)] or able[:1]]
    return found


def valid_couplings(couplings: Iterable[float] | float | None) -> list[float]:
    given = DEFAULT_COUPLINGS if couplings is None else couplings if isinstance(couplings, Iterable) else [couplings]
    found = sorted({positive_number("a coupling", each) for each in given})
    if not found or found[-1] > LARGEST_COUPLING:
        raise InputError(f"give at least one coupling, and none over {LARGEST_COUPLING}")
    return found


@dataclass
class DiagramContest(Contest):
    solvers: Mapping[Entrant, str]
    """The diagram of each."""
    case: str
    setup: Any
    coupling: float
    """The factor on the case's interaction."""
    referee: Entrant
    limit: float
    kernel: Plugin | None = None
    admit: Callable[[Entrant], None] = lambda entrant: None
    """Raises Failure for a propagator that may not be timed."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"case": self.case, "size": self.setup.system.size, "coupling": self.coupling}
        self.blanks = {
            entrant: DiagramCell(
                propagator=entrant.plugin.name, diagram=diagram, duration=DT * STEPS, status="ok", **place
            )
            for entrant, diagram in self.solvers.items()
        }
        run = RunWorkload.of(self.setup, DT, STEPS, kernel=self.kernel, may_blow_up=True)
        self._run = replace(run, interaction=self.coupling * run.interaction)
        self._exact = cache(self._solve_exactly)

    def _solve_exactly(self) -> Array | Failure:
        try:
            return _end(self.referee, self._run).path
        except Failure as failure:
            return Failure("skipped", f"there is no exact solution to judge it by: {failure.detail}")

    def workload(self, entrant: Entrant) -> RunWorkload:
        self.admit(entrant)
        if isinstance(exact := self._exact(), Failure):
            raise exact
        return replace(self._run, diagram=self.solvers[entrant])

    def verify(self, entrant: Entrant, outcome: Outcome) -> None:
        """Its checks have shown that it solves the diagram. What is left of the error is the diagram's own."""
        workload, end = self.workload(entrant), outcome.facts["end"]
        require_right_end(end, lambda: _end(entrant, workload.halved()), lambda _: None, "")

    def fields(self, entrant: Entrant, outcome: Outcome, earlier: DiagramCell | None) -> dict[str, Any]:
        path = outcome.facts["end"].path
        excess = occupation_excess(path).max()
        detail = f"occupations leave [0, 1] by {excess:.1g}" if excess > OCCUPATION_SLACK else ""
        return {"error": float(np.abs(path - self._exact()).max()), "detail": detail}


def _end(solver: Entrant, workload: RunWorkload) -> End:
    solver.set_up(workload)
    end: End = solver.worker.ask("end")
    return end


def setups_to_rank(own: Mapping[str, System], case: Case, sizes: Sequence[int] | None) -> list[tuple[str, Setup]]:
    """The user's own systems from their Hartree-Fock states, or else the case."""
    found = [(label, Setup(system=system, rho0=hartree_fock(system).rho)) for label, system in own.items()]
    sizes = whole_numbers("a size", DEFAULT_SIZE if sizes is None else sizes)
    found = found or [(case.name, build_case(case, size)) for size in sizes]
    for _, setup in found:
        # What `exact` cannot do is refused at once.
        pose(setup, DT, STEPS, registry().find("propagator", EXACT))
    return found


def diagram_contests(
    solvers: Sequence[tuple[Propagator, str]],
    setups: Sequence[tuple[str, Setup]],
    couplings: Sequence[float],
    conditions: Conditions,
) -> list[DiagramContest]:
    """A propagator is timed only if it passes its conformance checks."""
    records = {record.name: record for record, _ in solvers}
    fault_of = cache(lambda name: first_fault(records[name], conditions.timeout))

    def admit(entrant: Entrant) -> None:
        if fault := fault_of(entrant.plugin.name):
            raise fault

    entrants = {conditions.entrant("propagator", record.name): diagram for record, diagram in solvers}
    rules = (
        conditions.entrant("propagator", EXACT),
        conditions.run_limit,
        installed_plugin("kernel", DEFAULT_KERNEL),
        admit,
    )
    return [
        DiagramContest(entrants, label, setup, coupling, *rules) for label, setup in setups for coupling in couplings
    ]
