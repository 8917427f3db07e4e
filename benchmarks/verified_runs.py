"""The runs that asv times, each held against the stored end of a converged run of the same equations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from negfbench_harness.harness.allocator import keep_freed_memory
from negfbench_harness.harness.candidates import by_name, timed_package
from negfbench_harness.harness.conditions import Conditions
from negfbench_harness.harness.failure import Failure
from negfbench_harness.suites.diagrams.workload import DiagramWorkload
from negfbench_harness.suites.propagation.call import RunCall, require_right_end
from negfbench_harness.suites.propagation.workload import Rules, RunCell, RunWorkload
from negfbench_harness.tracking.steady import SteadyTime, run_passes

SIZE = 6
STEPS = {"hubbard": 200, "ohno": 150, "methane": 60}
PAPER_SIZE = 10
PAPER_STEPS = {case: steps // 2 for case, steps in STEPS.items()}
# Runs in which the long sums of kbe and the correlator of g1g2 take nearly all the time: case, N_b and steps.
HEAVY = {"kbe": ("hubbard", 10, 100), "g1g2": ("methane", 24, 4)}
DIAGRAM_SIZE, DIAGRAM_COUPLING = 8, 0.5
# Written by tools/make_converged_ends.py.
CONVERGED_ENDS = Path(__file__).with_name("converged_ends.npz")


def converged_rho(propagator: str, case: str, size: int) -> Any:
    """None for equations that have no stored end. Their runs are held to the conservation laws alone."""
    record = timed_package().propagators()[propagator]
    if getattr(record, "diagrams", ())[:1] not in ((), ("second-born",)):
        return None
    with np.load(CONVERGED_ENDS) as ends:
        return ends.get(f"{record.equations}/{case}/{size}")


def verified_run(propagator: str, case: str, size: int, steps: int, kernel: str | None = None) -> Any:
    """A function that repeats the run. As asv wants it, a skip is NotImplementedError."""
    nb = timed_package()
    if case not in nb.cases() or propagator not in nb.propagators() or kernel not in (None, *nb.kernels()):
        raise NotImplementedError("this commit lacks the case, propagator or kernel")
    keep_freed_memory()
    record, candidate = nb.cases()[case], by_name(propagator)
    call = RunCall.of(record.build(size), record.dt, steps, kernel=by_name(kernel) if kernel else None)
    expected = converged_rho(propagator, case, size)
    try:
        stopwatch = call.stopwatch(candidate)
        require_right_end(
            stopwatch.end(), lambda: call.halved().stopwatch(candidate).end(), lambda _: expected, "a converged run"
        )
    except Failure as failure:
        raise AssertionError(f"{propagator}: {failure}") from None
    # asv's clock would count the readings of the yardstick.
    stopwatch.pause = None
    return stopwatch.call


def steady_runs(propagators: Sequence[str]) -> dict[tuple[str, str], Any]:
    return _steady([(propagators, case, SIZE, steps) for case, steps in STEPS.items()])


def steady_heavy_runs() -> dict[tuple[str, str], Any]:
    return _steady([([name], *run) for name, run in HEAVY.items()])


def steady_diagrams(diagrams: Sequence[str], case: str) -> dict[str, SteadyTime]:
    nb, cells = timed_package(), {}
    if solved := [name for name in diagrams if name in getattr(nb.propagators().get("g1g2"), "diagrams", ())]:
        with Conditions(with_runs=True) as conditions:
            workload = DiagramWorkload(
                solvers={conditions.runner(by_name("g1g2")): name for name in solved},
                case=case,
                setup=nb.cases()[case].build(DIAGRAM_SIZE),
                coupling=DIAGRAM_COUPLING,
                referee=conditions.runner(by_name("exact")),
                limit=conditions.run_limit,
            )
            cells = {cell.diagram: cell for cell in run_passes([workload], conditions).values()}
    return {name: SteadyTime(cells.get(name)) for name in diagrams}


def _steady(runs: Sequence[tuple[Sequence[str], str, int, int]]) -> dict[tuple[str, str], Any]:
    """By propagator and case. Each run is given as its propagators, case, N_b and steps."""
    nb = timed_package()
    with Conditions(with_runs=True) as conditions:
        installed = {name for names, *_ in runs for name in names if name in nb.propagators()}
        runners = {name: conditions.runner(by_name(name)) for name in installed}
        workloads = []
        for names, case, size, steps in (run for run in runs if run[1] in nb.cases()):
            record, present = nb.cases()[case], [runners[name] for name in names if name in runners]
            place = {"case": case, "study": "asv", "size": size, "steps": steps, "dt": record.dt}
            blanks = {runner: RunCell(propagator=runner.label, status="ok", **place) for runner in present}
            known = {runner: converged_rho(runner.label, case, size) for runner in present}
            workloads.append(
                RunWorkload(blanks, Rules(case=record, kernel=None, limit=conditions.run_limit), known=known)
            )
        cells = {(cell.propagator, cell.case): cell for cell in run_passes(workloads, conditions).values()}
    return {(name, case): SteadyTime(cells.get((name, case))) for names, case, *_ in runs for name in names}
