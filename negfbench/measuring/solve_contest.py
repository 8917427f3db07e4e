"""Kernels side by side on the GF2 solution of one system."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from ..errors import InputError, unknown_name
from ..inputs.named_cases import build_case
from ..model.interactions import Interaction
from ..model.samples import FAMILIES, sample_system
from ..model.system import System
from ..registry.loading import cases, registry
from ..timing.entrant import Entrant
from ..timing.failure import Failure
from ..timing.heat import Outcome
from ..timing.kernel_workload import KernelWorkload
from ..timing.solve_workload import SOLVER, SolveWorkload
from .cells import SolveCell
from .conformance import first_fault
from .passes import Contest
from .plan import own_interaction, own_systems, whole_numbers

DEFAULT_BETA = 100.0
DEFAULT_CASE = "hydrogen"
DEFAULT_SIZES = (6, 10)
# About 15 iterations at 60 times.
SIGMAS_PER_SOLUTION = 1000


def systems_to_solve(given: Any, sizes: Sequence[int] | None, seed: int) -> Iterator[tuple[str, System]]:
    """From the `interactions` of a sweep: names of cases or families, or the user's own systems by label."""
    for label, system in _labelled_systems(given, sizes, seed):
        if system.spin_orbitals or system.n_electrons is None:
            raise InputError(f"GF2 is timed on spin-compensated systems with an electron count, and {label} is not one")
        yield label, system


def _labelled_systems(given: Any, sizes: Sequence[int] | None, seed: int) -> Iterator[tuple[str, System]]:
    if own := own_systems(given):
        yield from own.items()
        return
    given = [DEFAULT_CASE] if given is None else given
    names = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError("GF2 needs whole systems: give names of cases, a System, or a mapping from label to System")
    for name in dict.fromkeys(names):
        if name not in (*FAMILIES, *cases()):
            raise unknown_name("interaction or case", name, [*FAMILIES, *cases()])
        for size in whole_numbers("a size", DEFAULT_SIZES if sizes is None else sizes):
            yield (
                name,
                sample_system(name, size, seed)[0] if name in FAMILIES else build_case(cases()[name], size).system,
            )


def solve_admission(admit_kernel: Callable[[Entrant], None], timeout: float) -> Callable[[Entrant], None]:
    """A solution shows that its Σ is right, and the solver's checks that the rest is."""
    solver = registry().find("propagator", SOLVER)
    fault = cache(lambda: first_fault(solver, timeout))

    def admit(entrant: Entrant) -> None:
        admit_kernel(entrant)
        if found := fault():
            raise Failure(found.status, f"{SOLVER}, which solves GF2, fails its check {found.detail}")

    return admit


@dataclass
class SolveContest(Contest):
    entrants: Sequence[Entrant]
    label: str
    system: Any
    beta: float
    limit: float
    admit: Callable[[Entrant], None] = lambda entrant: None
    """Raises Failure for a kernel that may not be timed."""
    skips_stand_ins: bool = False
    """Whether a kernel that hands its work to another is left out."""
    known_energy: tuple[float, float] | None = None
    """With how far an exact kernel may be from it."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"system": self.label, "size": self.system.size, "beta": self.beta}
        self.blanks = {entrant: SolveCell(kernel=entrant.label, status="ok", **place) for entrant in self.entrants}
        self._affordable: set[Entrant] = set()

    @cached_property
    def _interaction(self) -> Interaction:
        return own_interaction(self.system.interaction)

    def workload(self, entrant: Entrant) -> SolveWorkload:
        self.admit(entrant)
        if entrant not in self._affordable:
            single, most = KernelWorkload(self._interaction, 1), self.limit / SIGMAS_PER_SOLUTION
            # A forecast errs on the long side, so one call is made. That also finds a wrong Σ, which need not converge.
            seconds = entrant.foresee(single, self.limit)
            if (seconds := entrant.set_up(single) if seconds < self.limit / 10 else seconds) > most:
                took = SIGMAS_PER_SOLUTION * seconds
                raise Failure("skipped", f"it would take about {took:.2g} s; the budget allows {self.limit:.2g} s")
            self._affordable.add(entrant)
        return SolveWorkload.of(self.system, self._interaction, self.beta)

    def verify(self, entrant: Entrant, outcome: Outcome) -> None:
        facts = outcome.facts
        if self.skips_stand_ins and facts["detail"]:
            raise Failure("skipped", facts["detail"])
        if self.known_energy and not facts["approximate"]:
            energy, allowed = self.known_energy
            if not abs(facts["energy"] - energy) <= allowed:
                raise Failure("wrong", f"its energy is {facts['energy']:.6f}, not {energy}")

    def fields(self, entrant: Entrant, outcome: Outcome, earlier: SolveCell | None) -> dict[str, Any]:
        return outcome.facts
