"""A trajectory, and what it says about its own accuracy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..display import Table, as_html, duration
from ..errors import InputError
from ..model.diagrams import SECOND_BORN
from ..model.validation import Array, hermitian_matrix
from ..registry.listings import propagators

OCCUPATION_SLACK = 1e-3
# Diagonalising every ρ would cost a fast propagator a fifth of its time.
OCCUPATION_SAMPLES = 250
RESPONSE = "response"
"""The extra that holds the operators of the kicks at every step, where a stride keeps fewer."""
UNPHYSICAL = "the run's natural occupations leave [0, 1], so no lines are drawn from it"


@dataclass(frozen=True, kw_only=True, repr=False)
class Trajectory:
    """The numbers of a `Run`, which describes them and adds saving and plotting."""

    times: Array
    rho: Array
    energy: Array
    correlation_energy: Array
    settings: dict[str, Any]
    extras: dict[str, Array] = field(default_factory=dict)
    observables: dict[str, Array] = field(default_factory=dict)
    physics: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Run: {self._headline()}, energy drift {self.energy_drift:.1e}>"

    def _repr_html_(self) -> str:
        quantities = {"energy": self.energy, "correlation energy": self.correlation_energy}
        quantities["particle number"] = self.particle_number
        rows = [[name, f"{x[0]:.10f}", f"{x[-1]:.10f}", f"{np.ptp(x):.1e}"] for name, x in quantities.items()]
        return as_html([Table(self._headline(), ["", "start", "end", "range"], rows)])

    def _headline(self) -> str:
        solver = solver_name(self.settings) + (f" with {self.kernel}" if self.kernel else "")
        solver += approximate_mark(self.settings)
        took = f" in {duration(seconds).text}" if (seconds := self.settings.get("seconds")) else ""
        return f"{solver}, N_b = {self.rho.shape[1]}, {len(self.times)} points to t = {self.times[-1]:g}{took}"

    @property
    def _capacity(self) -> int:
        return 1 if self.settings.get("spin_orbitals") else 2

    @property
    def kernel(self) -> str | None:
        """The kernel that was used, which for "auto" is the one that won."""
        return self.settings.get("kernel")

    @property
    def occupations(self) -> Array:
        """ρ_ii(t), per spin."""
        return self.rho.diagonal(0, 1, 2).real

    @property
    def natural_occupations(self) -> Array:
        """The eigenvalues of ρ(t), largest first."""
        return np.linalg.eigvalsh(self.rho)[:, ::-1]

    def expectation(self, operator: ArrayLike) -> Array:
        """⟨O⟩(t) for a Hermitian one-body operator, which counts both spins."""
        matrix = hermitian_matrix("operator", operator, self.rho.shape[1])
        return self._capacity * np.einsum("ij,tji->t", matrix, self.rho).real

    @property
    def particle_number(self) -> Array:
        """Of both spins."""
        return self._capacity * self.occupations.sum(axis=1)

    @property
    def energy_drift(self) -> float:
        """max `|E(t) − E(0)|`. Without drive and ramp, it is all numerical error."""
        return float(np.abs(self.energy - self.energy[0]).max())


def occupation_excess(rho: Array) -> Array:
    """Return how far the natural occupations lie outside [0, 1], for one ρ or each of a stack."""
    return np.abs(np.linalg.eigvalsh(rho) - 0.5).max(axis=-1) - 0.5


def sampled_excess(run: Trajectory) -> tuple[Array, Array]:
    """Return some points of the run, and the `occupation_excess` at each."""
    sampled = np.unique(np.linspace(0, len(run.times) - 1, OCCUPATION_SAMPLES).astype(int))
    return sampled, occupation_excess(run.rho[sampled])


def is_physical(run: Trajectory) -> bool:
    return bool(sampled_excess(run)[1].max() <= OCCUPATION_SLACK)


def require_run(value: object, name: str = "run") -> Trajectory:
    if not isinstance(value, Trajectory):
        raise InputError(f"{name} must be a Run, as `propagate` or `load_run` gives it, got {type(value).__name__}")
    return value


def solver_name(settings: Mapping[str, Any]) -> str:
    """The propagator as it was named, and the diagram unless that is second Born and its default."""
    name, diagram = str(settings.get("named") or settings.get("propagator")), settings.get("diagram")
    record = propagators().get(str(settings.get("propagator")))
    is_plain = diagram == SECOND_BORN and (record is None or record.diagrams[:1] == (SECOND_BORN,))
    return name if diagram is None or is_plain else f"{name} {diagram}"


def solver_label(settings: Mapping[str, Any]) -> str:
    """For a legend."""
    kernel = f" with {settings.get('kernel')}" if "kernel_error" in settings else ""
    return solver_name(settings) + kernel + approximate_mark(settings)


def approximate_mark(settings: Mapping[str, Any]) -> str:
    """What follows the name of the kernel."""
    if not settings.get("approximate"):
        return ""
    return " (approximate)" if "kernel_error" in settings else " (from an approximate state)"
