"""Kernels side by side on the GF2 solution of one system."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ...evaluating.portable import PortableSystem, own_interaction
from ...evaluating.sigma_call import SigmaCall
from ...harness.failure import Failure
from ...harness.runner import Runner
from ...harness.turns import Timing
from ...harness.workload import Workload
from ...model.interactions import Interaction
from ...results.cells import Cell
from .call import SOLVER, SolveCall

# About 15 iterations at 60 times.
SIGMAS_PER_SOLUTION = 1000


@dataclass(frozen=True, kw_only=True)
class SolveCell(Cell):
    """One kernel in the GF2 solution of one system. Its samples are seconds per solution, and its error is Σ's."""

    kernel: str
    system: str
    size: int
    beta: float
    energy: float | None = None
    iterations: int | None = None
    approximate: bool = False
    handed_on: bool = False

    per = "solution"

    @property
    def candidate(self) -> str:
        return self.kernel

    @property
    def series_title(self) -> str:
        return f"GF2 of {self.system} at β = {self.beta:g}"

    @property
    def extent(self) -> int:
        return self.size

    @property
    def stated_error(self) -> float | None:
        return self.error if self.approximate else None


@dataclass(kw_only=True)
class SolveWorkload(Workload):
    runners: Sequence[Runner]
    label: str
    system: Any
    beta: float
    limit: float
    solver: Runner | None = None
    """A solution shows that its Σ is right, and the solver's checks that the rest is."""
    skips_stand_ins: bool = False
    """Whether a kernel that hands its work to another is left out."""
    known_energy: tuple[float, float] | None = None
    """With how far an exact kernel may be from it."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"system": self.label, "size": self.system.size, "beta": self.beta}
        self.blanks = {runner: SolveCell(kernel=runner.label, status="ok", **place) for runner in self.runners}
        self._affordable: set[Runner] = set()

    @cached_property
    def _interaction(self) -> Interaction:
        return own_interaction(self.system.interaction)

    def call(self, runner: Runner) -> SolveCall:
        if self.solver and (fault := self.solver.fault()):
            raise Failure(fault.status, f"{SOLVER}, which solves GF2, fails its check {fault.detail}")
        if runner not in self._affordable:
            self._require_affordable(runner)
            self._affordable.add(runner)
        return SolveCall(system=PortableSystem.of(self.system), interaction=self._interaction, beta=self.beta)

    def _require_affordable(self, runner: Runner) -> None:
        single = SigmaCall(self._interaction, 1)
        seconds = runner.foresee(single, self.limit)
        if seconds < self.limit / 10:
            # A forecast errs on the long side, so one call is made. That also finds a wrong Σ, which need not converge.
            seconds = runner.set_up(single)
        if (whole := SIGMAS_PER_SOLUTION * seconds) > self.limit:
            raise Failure("skipped", f"it would take about {whole:.2g} s; the budget allows {self.limit:.2g} s")

    def verify(self, runner: Runner, timing: Timing) -> None:
        facts = timing.facts
        if self.skips_stand_ins and facts["handed_on"]:
            raise Failure("skipped", facts["detail"])
        if self.known_energy and not facts["approximate"]:
            energy, allowed = self.known_energy
            if not abs(facts["energy"] - energy) <= allowed:
                raise Failure("wrong", f"its energy is {facts['energy']:.6f}, not {energy}")

    def fields(self, runner: Runner, timing: Timing, earlier: SolveCell | None) -> dict[str, Any]:
        return timing.facts
