"""Which runs a sweep covers: against N_t, against N_b, and against the precision that they reach."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ...evaluating.kernel_roles import DEFAULT_KERNEL
from ...harness.candidates import by_name
from ...harness.conditions import Conditions
from ...harness.runner import Runner
from ...inputs.named_cases import build_case
from ...propagating.problems import make_problem
from ...registry.records import Case
from .peers import judges_of, own_diagrams, peers_among
from .workload import Rules, RunCell, RunWorkload

STUDIES = ("steps", "size", "precision")
DEFAULT_STEPS = (50, 100, 200, 400, 800)
DEFAULT_SIZES = (6, 8, 12, 16, 24)
SIZE_STUDY_STEPS = 50
PRECISION_SIZE = 6
PRECISION_DURATION = 4.0
# The last of each ladder is the reference for the others.
PRECISION_STEPS = (20, 40, 80, 240)
PRECISION_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-12)


def all_studies(
    runners: Sequence[Runner], case: Case, steps: Sequence[int], sizes: Sequence[int], conditions: Conditions
) -> list[list[RunWorkload]]:
    """The workloads of each study, cheapest first."""

    def memory(runner: Runner, cell: RunCell) -> float:
        record = runner.candidate.record
        problem = make_problem(build_case(case, cell.size), cell.dt, cell.steps, record)
        return max(1.0, record.memory(problem)) if record.memory else 1.0

    def ladder(runner: Runner, study: str) -> list[RunCell]:
        cell = partial(_blank, runner, case, study)
        if study == "steps":
            return [cell(case.size, count, case.dt) for count in steps]
        if study == "size":
            return [cell(size, SIZE_STUDY_STEPS, case.dt) for size in sizes]
        if "tolerance" in runner.candidate.record.options:
            count = PRECISION_STEPS[0]
            return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count, each) for each in PRECISION_TOLERANCES]
        return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count) for count in PRECISION_STEPS]

    judges = judges_of(diagrams := own_diagrams(runners), conditions)
    kernel, peers = by_name(DEFAULT_KERNEL), peers_among(judges, diagrams)
    rules = Rules(case=case, kernel=kernel, limit=conditions.run_limit, peers=peers, memory=memory)
    converged = {runner: (judge, ladder(judge, "precision")[-1]) for runner, judge in judges.items()}
    found = []
    for study in STUDIES:
        ladders = [ladder(runner, study) for runner in runners]
        levels = [dict(zip(runners, cells, strict=True)) for cells in zip(*ladders, strict=True)]
        if study == "precision":
            found.append([RunWorkload(blanks, rules, converged) for blanks in levels[:-1]])
        else:
            found.append([RunWorkload(blanks, rules) for blanks in levels])
    return found


def single_runs(
    runners: Sequence[Runner],
    case: Case,
    steps: Sequence[int],
    sizes: Sequence[int],
    conditions: Conditions,
    known: Any,
) -> list[RunWorkload]:
    """Return one workload for each size and step count. `known` is None, or the final ρ of a converged run."""
    diagrams = own_diagrams(runners if known is None else [])
    peers = peers_among(judges_of(diagrams, conditions), diagrams, paired=True)
    rules = Rules(case=case, kernel=by_name(DEFAULT_KERNEL), limit=conditions.run_limit, peers=peers, known=known)
    return [
        RunWorkload({runner: _blank(runner, case, "steps", size, count, case.dt) for runner in runners}, rules)
        for size in sizes
        for count in steps
    ]


def _blank(
    runner: Runner, case: Case, study: str, size: int, steps: int, dt: float, tolerance: float | None = None
) -> RunCell:
    kernel = DEFAULT_KERNEL if runner.candidate.record.takes_kernel else None
    place: dict[str, Any] = {"size": size, "steps": steps, "dt": dt, "tolerance": tolerance, "kernel": kernel}
    return RunCell(propagator=runner.label, case=case.name, study=study, status="ok", **place)
