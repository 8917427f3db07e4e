"""A whole GF2 solution for a kernel: some thousand Σ, and the Dyson equation between them."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ..model.interactions import Interaction
from ..model.second_born import relative_error
from ..model.validation import Array
from ..registry.records import EXACT_TOLERANCE
from .failure import Failure
from .forecast import Cost
from .kernel_workload import KernelWorkload, exact_sigma, quiet_self_energy
from .plugin import Plugin, defining_array, timed_interaction, timed_package
from .stopwatch import Stopwatch

SOLVER = "kbe"
# An approximate kernel's rounding may keep it from settling further.
LARGEST_RESIDUAL = 1e-5


@dataclass(frozen=True, kw_only=True)
class SolveWorkload:
    h: Array
    interaction: Interaction
    n_electrons: int | None
    e_core: float
    beta: float
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """It says nothing about any other solution."""

    @classmethod
    def of(cls, system: Any, interaction: Interaction, beta: float) -> Self:
        """The system may be another revision's, and the interaction is the same one as ours."""
        return cls(h=system.h, interaction=interaction, n_electrons=system.n_electrons, e_core=system.e_core, beta=beta)

    def rungs(self) -> Iterator[Self]:
        """It is forecast from single calls of the kernel."""
        return iter(())

    def stopwatch(self, plugin: Plugin) -> "SolveStopwatch":
        return SolveStopwatch(plugin, self)


class _Solution(NamedTuple):
    G: Array

    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.G, self.G[::-1]


class SolveStopwatch(Stopwatch):
    """A whole `nb.equilibrium`, after one iteration has paid for imports, compiling and the basis."""

    def __init__(self, plugin: Plugin, workload: SolveWorkload) -> None:
        nb, kind = timed_package(), workload.interaction.kind
        if not hasattr(nb, "equilibrium"):
            raise Failure("skipped", "this revision has no GF2")
        if kind not in plugin.find("kernel").kinds:
            raise Failure("skipped", f"it takes no {kind} interaction")
        self.name, self.workload = plugin.name, workload
        interaction = timed_interaction(kind, defining_array(workload.interaction))
        self.system = nb.System(workload.h, interaction, workload.n_electrons, workload.e_core)
        sigma = quiet_self_energy(interaction, self.name)
        self.tolerance, self.note = sigma.tolerance, sigma.note
        super().__init__(self._solve)
        with suppress(Failure):
            self._solve(iterations=1)

    def _solve(self, **options: Any) -> Any:
        nb = timed_package()
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return nb.equilibrium(self.system, SOLVER, self.name, beta=self.workload.beta, **options)
        except nb.InputError as error:
            raise Failure("skipped", str(error)) from None

    def calibrate(self) -> float:
        """A lap is one solution, and its cost is left to the first sample."""
        return 0.0

    def finish(self) -> dict[str, Any]:
        """The solution's Σ must be the second-Born one of its own G."""
        if self.result is None:
            self.time()
        state, approximate = self.result, self.tolerance > EXACT_TOLERANCE
        G, found = state.arrays["G"], state.arrays["Sigma"]
        workload = KernelWorkload(self.workload.interaction, len(G), motion=_Solution(G))
        exact = exact_sigma(workload, self.system.interaction) if approximate else None
        error = workload.error(found) if exact is None else relative_error(found, exact)
        if not error <= self.tolerance:
            raise Failure("wrong", f"its Σ(τ) has a relative error of {error:.1e}, allowed {self.tolerance:g}")
        if not state.residual <= LARGEST_RESIDUAL and not approximate:
            raise Failure("wrong", f"its state is {state.residual:.1e} from rest")
        facts = {"energy": state.energy, "iterations": state.settings["iterations"], "approximate": approximate}
        return facts | {"error": error, "detail": self.note}
