"""Which runs a sweep covers: against N_t, against N_b, and against the precision that they reach."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from ..evaluating.eligible import DEFAULT_KERNEL
from ..inputs.named_cases import build_case
from ..model.validation import MOST_ORBITALS
from ..propagating.abilities import peer_of
from ..propagating.posing import MOST_STEPS, pose
from ..registry.loading import propagators, registry
from ..registry.records import Case, Propagator
from ..timing.entrant import Entrant
from ..timing.plugin import installed_plugin
from .cells import RunCell
from .conditions import Conditions
from .conformance import first_fault
from .plan import whole_numbers
from .run_contest import Rules, RunContest

STUDIES = ("steps", "size", "precision")
DEFAULT_STEPS = (50, 100, 200, 400, 800)
DEFAULT_SIZES = (6, 8, 12, 16, 24)
SIZE_STUDY_STEPS = 50
PRECISION_SIZE = 6
PRECISION_DURATION = 4.0
# The last of each ladder is the reference for the others.
PRECISION_STEPS = (20, 40, 80, 240)
PRECISION_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-12)


def chosen_propagators(names: Sequence[str]) -> list[Propagator]:
    if list(names) == ["all"]:
        return list(propagators().values())
    return [registry().find("propagator", name) for name in dict.fromkeys(names)]


def established(propagator: Propagator) -> Propagator:
    """A run is of the default diagram, so only a peer with the same default can judge it."""
    alike = [each for each in propagators().values() if each.diagrams[:1] in ((), propagator.diagrams[:1])]
    return peer_of(propagator, alike)


def studies(
    chosen: Sequence[Propagator],
    case: Case,
    steps: Sequence[int] | None,
    sizes: Sequence[int] | None,
    conditions: Conditions,
) -> list[list[RunContest]]:
    """The contests of each study, cheapest first. A propagator is timed only if it passes its conformance checks."""
    steps = whole_numbers("a step count", DEFAULT_STEPS if steps is None else steps, MOST_STEPS)
    sizes = whole_numbers("a size", DEFAULT_SIZES if sizes is None else sizes, MOST_ORBITALS)
    records = {conditions.entrant("propagator", each.name): each for each in chosen}
    referee = conditions.worker()
    firsts = {established(each).name: established(each) for each in chosen}
    judges = {name: Entrant(name, installed_plugin("propagator", name), referee) for name in firsts}
    judge_of = {entrant: judges[established(record).name] for entrant, record in records.items()}
    fault_of = cache(lambda entrant: first_fault(records[entrant], conditions.timeout))

    def admit(entrant: Entrant, cell: RunCell) -> float:
        if fault := fault_of(entrant):
            raise fault
        record = records[entrant]
        problem = pose(build_case(case, cell.size), cell.dt, cell.steps, record)
        return max(1.0, record.memory(problem)) if record.memory else 1.0

    def ladder(propagator: Propagator, study: str) -> list[RunCell]:
        def cell(size: int, steps: int, dt: float, tolerance: float | None = None) -> RunCell:
            kernel = DEFAULT_KERNEL if propagator.takes_kernel else None
            place: dict[str, Any] = {"size": size, "steps": steps, "dt": dt, "tolerance": tolerance, "kernel": kernel}
            return RunCell(propagator=propagator.name, case=case.name, study=study, status="ok", **place)

        if study == "steps":
            return [cell(case.size, count, case.dt) for count in steps]
        if study == "size":
            return [cell(size, SIZE_STUDY_STEPS, case.dt) for size in sizes]
        if "tolerance" in propagator.options:
            count = PRECISION_STEPS[0]
            return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count, each) for each in PRECISION_TOLERANCES]
        return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count) for count in PRECISION_STEPS]

    peers = {entrant: judge for entrant, judge in judge_of.items() if judge.label != entrant.label}
    rules = Rules(case, installed_plugin("kernel", DEFAULT_KERNEL), conditions.run_limit, peers, admit)
    converged = {entrant: (judge, ladder(firsts[judge.label], "precision")[-1]) for entrant, judge in judge_of.items()}
    found = []
    for study in STUDIES:
        rungs = [
            dict(zip(records, cells, strict=True)) for cells in zip(*(ladder(r, study) for r in chosen), strict=True)
        ]
        if study == "precision":
            found.append([RunContest(blanks, rules, converged) for blanks in rungs[:-1]])
        else:
            found.append([RunContest(blanks, rules) for blanks in rungs])
    return found
