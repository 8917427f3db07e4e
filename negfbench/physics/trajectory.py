"""A trajectory, what it says about its own accuracy, and whether a state or a reference belongs to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..display import Table, as_html, duration
from ..errors import InputError
from ..model.cells import MOMENTUM, Cells
from ..model.formulas import SECOND_BORN
from ..model.identity import (
    FORCES,
    PARTICLES,
    SAMPLED,
    SYSTEM,
    difference,
    identity_of,
    identity_of_system,
    physics_of,
    shared_signals,
)
from ..model.samples import generic_matrix
from ..model.spin import spin_signs
from ..model.state import State, momentum_note
from ..model.system import System
from ..model.validation import Array, hermitian_matrix
from ..registry.loading import propagators
from ..registry.problem import Problem

OCCUPATION_SLACK = 1e-3
# Diagonalising every ρ would cost a fast propagator a fifth of its time.
OCCUPATION_SAMPLES = 250
RESPONSE = "response"
"""The extra that holds the operators of the kicks at every step, where a stride keeps fewer."""
EVERY_STEP = " at every step"
"""The ending of the extras that hold an observable at the steps which a stride leaves out too."""
UNPHYSICAL = "the run's natural occupations leave [0, 1], so no lines are drawn from it"

MEAN_FIELD_SWITCHING, CORRELATIONS, KERNELS = "switching of the mean field", "correlated state", "approximate kernels"
# A kick changes the drive and the initial state, and nothing else.
OF_A_REFERENCE = (
    *SYSTEM,
    "propagator",
    "options",
    "switching",
    MEAN_FIELD_SWITCHING,
    CORRELATIONS,
    "natural occupations",
    KERNELS,
)
UNJUDGED = ("tolerance", MOMENTUM)
# The operator that is watched need not be the one that kicked.
MOST_PER_EFFECT = 4
# A run that has no checkpoints samples its drive and its ramp at so many steps, and from there on at ever fewer.
FIRST_SAMPLES = 200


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
        solver += momentum_note(self.settings) + approximate_mark(self.settings)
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
        return np.sort(np.linalg.eigvalsh(_in_blocks(self)).reshape(len(self.times), -1))[:, ::-1]

    def expectation(self, operator: ArrayLike) -> Array:
        """Return ⟨O⟩(t) for a Hermitian one-body operator, which counts both spins."""
        matrix = hermitian_matrix("operator", operator, self.rho.shape[1])
        return self._capacity * np.einsum("ij,tji->t", matrix, self.rho).real

    @property
    def particle_number(self) -> Array:
        """The number of electrons of both spins at each time."""
        return self._capacity * self.occupations.sum(axis=1)

    @property
    def energy_drift(self) -> float:
        """max `|E(t) − E(0)|`. Without drive and ramp, it is all numerical error."""
        return float(np.abs(self.energy - self.energy[0]).max())


def momenta_of(run: Trajectory) -> Cells | None:
    """Return the cells of a run that was solved for each k."""
    return Cells(tuple(run.settings["cells"])) if run.settings.get(MOMENTUM) else None


def _in_blocks(run: Trajectory) -> Array:
    """Return ρ as [t, k, a, b], with one k unless it repeats. Small blocks are far quicker to diagonalise."""
    return cells.blocks(run.rho) if (cells := momenta_of(run)) else run.rho[:, None]


def occupation_excess(rho: Array) -> Array:
    """Return how far the natural occupations lie outside [0, 1], for one ρ or each of a stack."""
    return np.abs(np.linalg.eigvalsh(rho) - 0.5).max(axis=-1) - 0.5


def sampled_excess(run: Trajectory) -> tuple[Array, Array]:
    """Return some points of the run, and the `occupation_excess` at each."""
    sampled = np.unique(np.linspace(0, len(run.times) - 1, OCCUPATION_SAMPLES).astype(int))
    return sampled, occupation_excess(_in_blocks(run)[sampled]).max(axis=1)


def is_physical(run: Trajectory) -> bool:
    return bool(sampled_excess(run)[1].max() <= OCCUPATION_SLACK)


def require_run(value: object, name: str = "run") -> Trajectory:
    if not isinstance(value, Trajectory):
        raise InputError(f"{name} must be a Run, as `propagate` or `load_run` gives it, got {type(value).__name__}")
    return value


def solver_name(settings: Mapping[str, Any]) -> str:
    """Return the propagator as it was named, and the diagram unless that is second Born and its default."""
    name, diagram = str(settings.get("named") or settings.get("propagator")), settings.get("diagram")
    record = propagators().get(str(settings.get("propagator")))
    is_plain = diagram == SECOND_BORN and (record is None or record.diagrams[:1] == (SECOND_BORN,))
    return name if diagram is None or is_plain else f"{name} {diagram}"


def solver_label(settings: Mapping[str, Any]) -> str:
    """Return the solver's name for a legend, with its kernel and a mark if it is approximate."""
    kernel = f" with {settings.get('kernel')}" if "kernel_error" in settings else ""
    return solver_name(settings) + kernel + approximate_mark(settings)


def approximate_mark(settings: Mapping[str, Any]) -> str:
    """Return the mark that follows the name of the kernel if the run is approximate, and otherwise an empty text."""
    if not settings.get("approximate"):
        return ""
    return " (approximate)" if "kernel_error" in settings else " (from an approximate state)"


def sampled_steps(steps: int, dense: int = FIRST_SAMPLES) -> Array:
    """Return every step up to `dense`, and then ever fewer. A shorter run's are the first of a longer one's."""
    growth = 1 + 1 / dense
    later = dense * growth ** np.arange(max(0.0, np.log(max(steps, 1) / dense) / np.log(growth)))
    return np.union1d(np.arange(min(steps, dense) + 1), np.minimum(later, steps).astype(int))


def run_physics(problem: Problem, dense: int = FIRST_SAMPLES) -> dict[str, Array]:
    """Return what every run carries of its problem, with the signals at the `sampled_steps`.

    The drive is seen through one fixed, generic matrix.
    """
    steps = sampled_steps(problem.steps, dense)
    switching = (
        [problem.coupling(problem.dt * step) for step in steps.tolist()] if problem.ramp else np.ones(len(steps))
    )
    probe, drive = generic_matrix(problem.system.size), problem.drive
    driving = [np.sum(probe * drive(t)) for t in (problem.dt * steps).tolist()] if drive else np.zeros(len(steps))
    found = physics_of(problem.system) | {SAMPLED: steps, "switching": np.array(switching), "drive": np.array(driving)}
    found[MEAN_FIELD_SWITCHING] = np.array([float(problem.ramp_mean_field)])
    if state := problem.initial:
        norms = [np.linalg.norm(np.ravel(array)) for array in state.arrays.values()]
        found[CORRELATIONS] = np.array([state.correlation_energy, *norms])
    return found


def identity_of_run(settings: Mapping[str, Any], physics: Mapping[str, Array]) -> dict[str, Any]:
    """Return the identity of a run, in which all exact kernels count as the same."""
    kernels = [*settings.get("earlier_kernels", []), settings.get("kernel")]
    is_rough = "kernel_error" in settings
    unless_stored = {CORRELATIONS: np.zeros(0)} if physics else {}
    return (
        unless_stored
        | identity_of(settings, physics)
        | {KERNELS: " then ".join(map(str, kernels)) if is_rough else "none"}
    )


def identity_of_state(state: State) -> dict[str, Any]:
    """Return the identity of a state. One that names no diagram is from before there were others.

    Its spin is that of its ρ, whatever was asked. So are its electrons, to the nearest one, if it was given only a μ.
    """
    identity = identity_of({"diagram": SECOND_BORN, **state.settings}, state.physics) | {"N_b": len(state.rho)}
    if identity["number of electrons"] is None:
        identity["number of electrons"] = round((1 if identity["spin_orbitals"] else 2) * np.trace(state.rho).real)
    if identity["spin_orbitals"] and len(state.rho) % 2 == 0:
        spin = round(float(spin_signs(len(state.rho)) @ state.rho.diagonal().real), 2)
        identity["spin"] = int(spin) if spin.is_integer() else spin
    return identity


def require_state_of(system: System, state: State) -> None:
    """Require that the state was prepared for this system. Only h may differ, which is a quench."""
    if "interaction" not in state.physics:
        raise InputError("the state does not say which system it belongs to; take one that `equilibrium` gave")
    if cause := difference(identity_of_state(state), identity_of_system(system), (*PARTICLES, *FORCES)):
        quench = ", or for a quench of its strength, keep the system and give a ramp" if "interaction" in cause else ""
        raise InputError(f"the state was not prepared for this system: {cause}; prepare it anew{quench}")


def require_reference_of(run: Trajectory, reference: Trajectory) -> None:
    if cause := difference(_identity_for_spectrum(reference), _identity_for_spectrum(run), OF_A_REFERENCE):
        raise InputError(f"the reference must be the same run without the kick, but {cause}")


def _identity_for_spectrum(run: Trajectory) -> dict[str, Any]:
    """Return the identity less the tolerance, judged against the kick, and the options that old runs may lack."""
    options = run.settings.get("options", {})
    return identity_of_run(run.settings, run.physics) | {
        "options": {name: value for name, value in options.items() if name not in UNJUDGED and value is not None},
        "natural occupations": np.linalg.eigvalsh(run.rho[0]),
    }


def unlike_but_for_kick(run: Trajectory, reference: Trajectory, effect: float, start: float, end: float) -> str | None:
    """Describe a difference that no kick between these times should make, if it changes ρ by about `effect`."""
    if run.settings["dt"] != reference.settings["dt"]:
        return "it has another dt, so the errors of their steps do not cancel"
    if np.abs(run.rho[0] - reference.rho[0]).max() > MOST_PER_EFFECT * effect:
        return "the initial state has changed"
    if not all("drive" in each.physics for each in (run, reference)):
        return None
    steps, ours, theirs = shared_signals(run.physics, reference.physics, "drive")
    times, changes = run.settings["dt"] * steps, np.abs(ours - theirs)
    outside = changes[(times < start) | (times > end)].max(initial=0)
    return "the drive has changed" if outside * run.times[-1] > effect else None
