"""A whole GF2 solution for a kernel: some thousand Σ, and the Dyson equation between them."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ...evaluating.portable import PortableSystem
from ...evaluating.sigma_call import SigmaCall, exact_sigma, quiet_self_energy, taking
from ...harness.candidates import Candidate, timed_package
from ...harness.failure import Failure
from ...harness.forecast import Cost
from ...harness.stopwatch import Stopwatch
from ...model.interactions import Interaction
from ...model.second_born import relative_error
from ...model.validation import Array
from ...registry.record import EXACT_TOLERANCE

SOLVER = "kbe"
# An approximate kernel's rounding may keep it from settling further.
LARGEST_RESIDUAL = 1e-5


@dataclass(frozen=True, kw_only=True)
class SolveCall:
    system: PortableSystem
    interaction: Interaction
    """The system's, as this code's own."""
    beta: float
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """It says nothing about any other solution."""

    def trials(self) -> Iterator[Self]:
        """It is forecast from single calls of the kernel."""
        return iter(())

    def stopwatch(self, candidate: Candidate) -> "SolveStopwatch":
        return SolveStopwatch(candidate, self)


class _Solution(NamedTuple):
    G: Array

    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.G, self.G[::-1]


class SolveStopwatch(Stopwatch):
    """A whole `nb.equilibrium`, after one iteration has paid for imports, compiling and the basis."""

    def __init__(self, candidate: Candidate, solve: SolveCall) -> None:
        taking(candidate, solve.interaction.kind)
        self.kernel, self.solve, self.system = (
            candidate.record or candidate.name,
            solve,
            solve.system.in_timed_package(),
        )
        sigma = quiet_self_energy(self.system.interaction, candidate)
        self.tolerance, self.note = sigma.tolerance, sigma.note
        super().__init__(self._solve)
        with suppress(Failure):
            self._solve(iterations=1)

    def _solve(self, **options: Any) -> Any:
        nb = timed_package()
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return nb.equilibrium(self.system, SOLVER, self.kernel, beta=self.solve.beta, **options)
        except nb.InputError as error:
            raise Failure("skipped", str(error)) from None

    def calibrate(self, forecast: float = 0.0) -> float:
        """A loop is one solution, and its cost is left to the first sample."""
        return 0.0

    def finish(self) -> dict[str, Any]:
        """The solution's Σ must be the second-Born one of its own G."""
        if self.result is None:
            self.time()
        state, approximate = self.result, self.tolerance > EXACT_TOLERANCE
        G, found = state.arrays["G"], state.arrays["Sigma"]
        call = SigmaCall(self.solve.interaction, len(G), motion=_Solution(G))
        exact = exact_sigma(call, self.system.interaction) if approximate else None
        error = call.error(found) if exact is None else relative_error(found, exact)
        if not error <= self.tolerance:
            raise Failure("wrong", f"its Σ(τ) has a relative error of {error:.1e}, allowed {self.tolerance:g}")
        if not state.residual <= LARGEST_RESIDUAL and not approximate:
            raise Failure("wrong", f"its state is {state.residual:.1e} from rest")
        facts = {"energy": state.energy, "iterations": state.settings["iterations"], "approximate": approximate}
        return facts | {"error": error, "detail": self.note, "handed_on": bool(self.note)}
