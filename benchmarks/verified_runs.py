"""The runs that asv times, each held against the stored end of a converged run of the same equations."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from negfbench_harness.harness.allocator import keep_freed_memory
from negfbench_harness.harness.candidates import Candidate, by_name, timed_package
from negfbench_harness.harness.checkouts import Checkout
from negfbench_harness.harness.conditions import Conditions
from negfbench_harness.harness.failure import Failure
from negfbench_harness.harness.runner import Runner
from negfbench_harness.suites.diagrams.workload import DiagramWorkload
from negfbench_harness.suites.propagation.call import RunCall, require_right_end
from negfbench_harness.suites.propagation.workload import Rules, RunCell, RunWorkload
from negfbench_harness.tracking.series import Key, Series, if_present

SIZE = 6
STEPS = {"hubbard": 200, "ohno": 150, "methane": 60}
PAPER_SIZE = 10
PAPER_STEPS = {case: steps // 2 for case, steps in STEPS.items()}
# Runs in which the long sums of kbe and the correlator of g1g2 take nearly all the time: case, N_b and steps.
HEAVY = {"kbe": ("hubbard", 10, 100), "g1g2": ("methane", 24, 4)}
OWN_CASE = "its own case"
DIAGRAM_SIZE, DIAGRAM_COUPLING = 8, 0.5
# Written by tools/make_converged_ends.py.
CONVERGED_ENDS = Path(__file__).with_name("converged_ends.npz")


def end_key(record: Any, case: str, size: int) -> str:
    """Its default diagram is named unless that is second Born."""
    diagram = [name for name in getattr(record, "diagrams", ())[:1] if name != "second-born"]
    return "/".join([record.equations, *diagram, case, str(size)])


def converged_rho(propagator: str, case: str, size: int) -> Any:
    """None for equations that have no stored end. Their runs are held to the conservation laws alone."""
    record = timed_package().propagators()[propagator]
    with np.load(CONVERGED_ENDS) as ends:
        return ends.get(end_key(record, case, size))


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


class Runs(Series):
    """By propagator and case."""

    name, role, has_runs = "propagation", "propagator", True
    settings = repr([SIZE, STEPS, HEAVY])

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        return if_present(key[0], timed_package().propagators())

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> RunWorkload | None:
        propagator, case = key
        case, size, steps = HEAVY[propagator] if case == OWN_CASE else (case, SIZE, STEPS[case])
        if not (record := timed_package().cases().get(case)):
            return None
        blank = RunCell(
            propagator=propagator, case=case, study="asv", size=size, steps=steps, dt=record.dt, status="ok"
        )
        known = dict.fromkeys(runners, converged_rho(propagator, case, size))
        rules = Rules(case=record, kernel=None, limit=conditions.run_limit)
        return RunWorkload(dict.fromkeys(runners, blank), rules, known=known)


class DiagramRuns(Series):
    """By diagram and case."""

    name, role, has_runs = "propagation", "propagator", True
    settings = repr([DIAGRAM_SIZE, DIAGRAM_COUPLING])
    propagator = "g1g2"

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        is_solved = key[0] in getattr(timed_package().propagators().get(self.propagator), "diagrams", ())
        return by_name(self.propagator) if is_solved else None

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> DiagramWorkload:
        diagram, case = key
        return DiagramWorkload(
            solvers=dict.fromkeys(runners, diagram),
            case=case,
            setup=timed_package().cases()[case].build(DIAGRAM_SIZE),
            coupling=DIAGRAM_COUPLING,
            referee=_referee(conditions),
            limit=conditions.run_limit,
        )


class PairRuns(DiagramRuns):
    propagator = "pairs"


@cache
def _referee(conditions: Conditions) -> Runner:
    return conditions.runner(by_name("exact"))
