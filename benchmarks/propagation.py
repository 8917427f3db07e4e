"""Whole runs of the paper's cases, shortened."""

from typing import Any

from negfbench_harness.tracking.steady import track

from .on_request import are_listed, skip_unless_asked
from .verified_runs import (
    HEAVY,
    OWN_CASE,
    PAPER_SIZE,
    PAPER_STEPS,
    SIZE,
    STEPS,
    DiagramRuns,
    PairRuns,
    Runs,
    verified_run,
)
from .working_tree import PROPAGATORS


class Steady:
    params = (PROPAGATORS, list(STEPS))
    param_names = ("propagator", "case")
    version = "1"
    timeout = 1800
    unit = "yardsticks"

    def setup_cache(self) -> Any:
        return track(Runs(*self.params))

    def track_relative(self, times: Any, propagator: str, case: str) -> Any:
        return times[propagator, case].relative()


class Heavy:
    """At the size of `Steady`, Python's own cost would hide a loss in the products of these two."""

    params = (list(HEAVY), [OWN_CASE])
    param_names = ("propagator", "case")
    version = "1"
    timeout = 1800
    unit = "yardsticks"

    def setup_cache(self) -> Any:
        return track(Runs(*self.params))

    def track_relative(self, times: Any, propagator: str, case: str) -> Any:
        return times[propagator, case].relative()


class Diagrams:
    """The approximations of g1g2, with their errors against `exact`."""

    params = (["second-born", "gw", "t-matrix", "dsl"], ["hubbard"])
    param_names = ("diagram", "case")
    version = "1"
    timeout = 1800

    def setup_cache(self) -> Any:
        return track(DiagramRuns(*self.params))

    def track_relative(self, times: Any, diagram: str, case: str) -> Any:
        return times[diagram, case].relative()

    def track_error(self, times: Any, diagram: str, case: str) -> Any:
        return times[diagram, case].error()

    track_relative.unit = "yardsticks"  # type: ignore[attr-defined]
    track_error.unit = "error in ρ"  # type: ignore[attr-defined]


class Pairs(Diagrams):
    """The same of pairs, on a molecule."""

    params = (["second-born", "dsl"], ["methane"])

    def setup_cache(self) -> Any:
        return track(PairRuns(*self.params))


class _ByAsvsClock:
    version = "2"
    timeout = 180
    number = 1
    rounds = 1
    repeat = (3, 5, 3.0)
    warmup_time = 0
    run: Any = None


class Propagators(_ByAsvsClock):
    params = (PROPAGATORS, list(STEPS))
    param_names = ("propagator", "case")

    def setup(self, propagator: str, case: str) -> None:
        skip_unless_asked()
        # asv calls this before every sample.
        self.run = self.run or verified_run(propagator, case, SIZE, STEPS[case])

    def time_run(self, propagator: str, case: str) -> None:
        self.run()


class PaperSize(_ByAsvsClock):
    """gkba at the paper's N_b = 10, on the baseline and on the tuned kernel."""

    params = (["einsum", "gemm"], list(STEPS))
    param_names = ("kernel", "case")

    def setup(self, kernel: str, case: str) -> None:
        skip_unless_asked()
        self.run = self.run or verified_run("gkba", case, PAPER_SIZE, PAPER_STEPS[case], kernel)

    def time_gkba(self, kernel: str, case: str) -> None:
        self.run()


if not are_listed():
    del Propagators, PaperSize
