"""The runs that asv times, each held against the stored end of a converged run of the same equations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from negfbench_harness.measuring.cells import RunCell
from negfbench_harness.measuring.conditions import Conditions
from negfbench_harness.measuring.run_contest import Rules, RunContest
from negfbench_harness.timing.allocator import keep_freed_memory
from negfbench_harness.timing.entrant import Entrant
from negfbench_harness.timing.failure import Failure
from negfbench_harness.timing.plugin import Plugin, timed_package
from negfbench_harness.timing.run_workload import RunWorkload, require_right_end
from negfbench_harness.tracking import SteadyTime, run_passes

SIZE = 6
STEPS = {"hubbard": 200, "ohno": 150, "methane": 60}
PAPER_SIZE = 10
PAPER_STEPS = {case: steps // 2 for case, steps in STEPS.items()}
# Written by tools/make_converged_ends.py.
CONVERGED_ENDS = Path(__file__).with_name("converged_ends.npz")


def converged_rho(propagator: str, case: str, size: int) -> Any:
    """None for equations that have no stored end. Their runs are held to the conservation laws alone."""
    with np.load(CONVERGED_ENDS) as ends:
        return ends.get(f"{timed_package().propagators()[propagator].equations}/{case}/{size}")


def verified_run(propagator: str, case: str, size: int, steps: int, kernel: str | None = None) -> Any:
    """A function that repeats the run. As asv wants it, a skip is NotImplementedError."""
    nb = timed_package()
    if case not in nb.cases() or propagator not in nb.propagators() or kernel not in (None, *nb.kernels()):
        raise NotImplementedError("this commit lacks the case, propagator or kernel")
    keep_freed_memory()
    record, plugin = nb.cases()[case], Plugin(propagator)
    workload = RunWorkload.of(record.build(size), record.dt, steps, kernel=kernel and Plugin(kernel))
    expected = converged_rho(propagator, case, size)
    try:
        stopwatch = workload.stopwatch(plugin)
        require_right_end(
            stopwatch.end(), lambda: workload.halved().stopwatch(plugin).end(), lambda _: expected, "a converged run"
        )
    except Failure as failure:
        raise AssertionError(f"{propagator}: {failure}") from None
    # asv's clock would count the readings of the yardstick.
    stopwatch.pause = None
    return stopwatch.call


def steady_runs(propagators: Sequence[str]) -> dict[tuple[str, str], Any]:
    nb = timed_package()
    with Conditions(with_runs=True) as conditions:
        entrants = [
            Entrant(name, Plugin(name), conditions.worker()) for name in propagators if name in nb.propagators()
        ]
        contests = []
        for case in (nb.cases()[name] for name in STEPS if name in nb.cases()):
            place = {"case": case.name, "study": "asv", "size": SIZE, "steps": STEPS[case.name], "dt": case.dt}
            blanks = {entrant: RunCell(propagator=entrant.label, status="ok", **place) for entrant in entrants}
            known = {entrant: converged_rho(entrant.label, case.name, SIZE) for entrant in entrants}
            contests.append(RunContest(blanks, Rules(case, None, conditions.run_limit), known=known))
        cells = {(cell.propagator, cell.case): cell for cell in run_passes(contests, conditions).values()}
    return {(name, case): SteadyTime(cells.get((name, case))) for name in propagators for case in STEPS}
