"""The runs that asv times, each held against the stored end of a converged run of the same equations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from negfbench_harness.measuring.cells import RunCell
from negfbench_harness.measuring.conditions import Conditions
from negfbench_harness.measuring.diagram_contest import DiagramContest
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
    return _steady([(propagators, case, SIZE, steps) for case, steps in STEPS.items()])


def steady_heavy_runs() -> dict[tuple[str, str], Any]:
    return _steady([([name], *run) for name, run in HEAVY.items()])


def steady_diagrams(diagrams: Sequence[str], case: str) -> dict[str, SteadyTime]:
    nb, cells = timed_package(), {}
    if solved := [name for name in diagrams if name in getattr(nb.propagators().get("g1g2"), "diagrams", ())]:
        with Conditions(with_runs=True) as conditions:
            solvers = {Entrant(name, Plugin("g1g2"), conditions.worker()): name for name in solved}
            referee, setup = (
                Entrant("exact", Plugin("exact"), conditions.worker()),
                nb.cases()[case].build(DIAGRAM_SIZE),
            )
            contest = DiagramContest(solvers, case, setup, DIAGRAM_COUPLING, referee, conditions.run_limit)
            cells = {cell.diagram: cell for cell in run_passes([contest], conditions).values()}
    return {name: SteadyTime(cells.get(name)) for name in diagrams}


def _steady(runs: Sequence[tuple[Sequence[str], str, int, int]]) -> dict[tuple[str, str], Any]:
    """By propagator and case. Each run is given as its propagators, case, N_b and steps."""
    nb = timed_package()
    with Conditions(with_runs=True) as conditions:
        installed = {name for names, *_ in runs for name in names if name in nb.propagators()}
        entrants = {name: Entrant(name, Plugin(name), conditions.worker()) for name in installed}
        contests = []
        for names, case, size, steps in (run for run in runs if run[1] in nb.cases()):
            record, present = nb.cases()[case], [entrants[name] for name in names if name in entrants]
            place = {"case": case, "study": "asv", "size": size, "steps": steps, "dt": record.dt}
            blanks = {entrant: RunCell(propagator=entrant.label, status="ok", **place) for entrant in present}
            known = {entrant: converged_rho(entrant.label, case, size) for entrant in present}
            contests.append(RunContest(blanks, Rules(record, None, conditions.run_limit), known=known))
        cells = {(cell.propagator, cell.case): cell for cell in run_passes(contests, conditions).values()}
    return {(name, case): SteadyTime(cells.get((name, case))) for names, case, *_ in runs for name in names}
