"""Whole runs of the paper's cases, shortened."""

from typing import Any

from negfbench_harness.harness.history.chain import track

from .verified_runs import HEAVY, LATTICE, OWN_CASE, STEPS, diagram_runs, runs
from .working_tree import PROPAGATORS


class Steady:
    params = (PROPAGATORS, list(STEPS))
    param_names = ("propagator", "case")
    version = "1"
    timeout = 1800
    unit = "yardsticks"

    def setup_cache(self) -> Any:
        return track(runs(*self.params))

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
        return track(runs(*self.params))

    def track_relative(self, times: Any, propagator: str, case: str) -> Any:
        return times[propagator, case].relative()


class Lattice(Heavy):
    """A periodic lattice, which kbe solves for each k."""

    params = (["kbe"], [LATTICE[0]])

    def setup_cache(self) -> Any:
        return track(runs(*self.params))


class Diagrams:
    """The approximations of g1g2, with their errors against `exact`."""

    params = (["second-born", "gw", "t-matrix", "dsl"], ["hubbard"])
    param_names = ("diagram", "case")
    version = "1"
    timeout = 1800

    def setup_cache(self) -> Any:
        return track(diagram_runs("g1g2", *self.params))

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
        return track(diagram_runs("pairs", *self.params))
