"""The two-time Green's function of a run, its spectral function and its lines."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import whole_number
from ..errors import InputError, PhysicsWarning, unknown_name
from ..model.validation import Array, dagger, square_array
from .fourier import fourier, window
from .lines import Lines, line_table
from .poles import fit_poles, grows
from .trajectory import Trajectory, require_run, solver_label

PARTS = {"removal": {"lesser": -1j}, "addition": {"greater": 1j}, "total": {"lesser": -1j, "greater": 1j}}
"""Each as a sum of components."""
# A drive or ramp counts as over once the energy stays within this share of its range.
SETTLED = 1e-3
# A weaker line is a satellite, and not the first ionisation.
WEAKEST_QUASIPARTICLE = 0.1


def _triangle(run: Trajectory, component: str) -> tuple[Array, int]:
    require_run(run)
    if not isinstance(component, str) or component not in ("lesser", "greater"):
        raise InputError(f"the component must be 'lesser' or 'greater', got {component!r}")
    if component not in run.extras:
        raise InputError(f"{run.settings['propagator']} gives no two-time Green's function; kbe does")
    triangle = run.extras[component]
    return triangle, int(np.sqrt(2 * len(triangle)))


def green_function(run: Trajectory, component: str) -> Array:
    """G<(t,t′) or G>(t,t′) of a two-time run, as [t, t′, i, j] on the run's times."""
    triangle, points = _triangle(run, component)
    first, second = np.meshgrid(*[np.arange(0, points, run.settings["stride"])] * 2, indexing="ij")
    later = np.maximum(first, second)
    square = triangle[later * (later + 1) // 2 + np.minimum(first, second)]
    square[first > second] = -dagger(square[first > second])
    return square


def has_two_times(run: Trajectory) -> bool:
    return {"lesser", "greater"} <= run.extras.keys()


def _signal(run: Trajectory, part: str, orbital: ArrayLike | None, earlier: Array, later: Array) -> Array:
    """This part of i tr[G> − G<](later, earlier), at these steps."""
    if not isinstance(part, str) or part not in PARTS:
        raise unknown_name("part", part, PARTS)
    entries = later * (later + 1) // 2 + earlier
    matrices = sum(factor * _triangle(run, name)[0][entries] for name, factor in PARTS[part].items())
    return np.einsum("tij,ji->t", matrices, _projector(orbital, run.rho.shape[1])).conj()


def _projector(orbital: ArrayLike | None, size: int) -> Array:
    if orbital is None:
        return np.eye(size)
    if np.isscalar(orbital):
        return np.diag(np.arange(size) == whole_number("orbital", orbital, least=0, most=size - 1)).astype(float)
    vector = square_array("orbital", orbital, 1, size)
    return np.outer(vector, vector.conj())


def spectral_function(run: Trajectory, part: str = "total", *, orbital: ArrayLike | None = None) -> tuple[Array, Array]:
    """ω and A(ω) = ∫ dτ/2π e^(iωτ) i tr[G> − G<](T + τ/2, T − τ/2) of a two-time run, per spin.

    T is the middle of the run. A Gaussian window sets the line width, which falls as the run gets longer.
    The `part` "removal" is the occupied one, from G< alone, which photoemission sees, and "addition" is the empty one.
    An `orbital`, by its index or as a vector in the basis, takes the place of the trace.
    """
    last, dt = _triangle(run, "lesser")[1] - 1, run.settings["dt"]
    later = np.arange((last + 1) // 2, last + 1)
    delays = dt * (2 * later - last)
    signal = _signal(run, part, orbital, last - later, later)
    signal *= window(delays / max(delays[-1], dt)) * np.where(delays == 0, 0.5, 1)
    omega, transform = fourier(signal, 2 * dt, delays[0])
    return omega, transform.real / np.pi


def spectral_lines(run: Trajectory, part: str = "total", *, orbital: ArrayLike | None = None) -> Lines:
    """The energies and weights, per spin, of the lines in `spectral_function`, which has the same arguments.

    A removal energy is E(N) − E(N − 1), so the first ionisation energy is minus the highest. The lines are fitted to
    G(t, t′), with t at the end of the run and t′ back to where any drive or ramp has ended. For example:

        run = nb.propagate(system, nb.equilibrium(system, "kbe", beta=50), 0.1, 200, "kbe")
        energies, weights = nb.spectral_lines(run, part="removal")
    """
    curve = spectral_function(run, part, orbital=orbital)
    table, doubts = two_time_lines(run, part, orbital)
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return Lines(kind=part, table=table, curve=curve, label=solver_label(run.settings))


def two_time_lines(run: Trajectory, part: str, orbital: ArrayLike | None = None) -> tuple[Array, list[str]]:
    """Their table, and any doubts of it."""
    last = _triangle(run, "lesser")[1] - 1
    earlier = np.arange(last, _first_free_step(run) - 1, -1)
    signal = _signal(run, part, orbital, earlier, np.full_like(earlier, last))
    z, amplitudes, z_errors, amplitude_errors = fit_poles(signal, run.settings["dt"])
    table = line_table(z.real, amplitudes, z_errors, amplitude_errors)
    if grows(signal):
        return table, ["G(t, t′) grows with t − t′, so its lines are not to be trusted; try a smaller dt"]
    if not table[:, -1].any() and abs(signal[0]) > 1e-6:
        return table, ["no line is resolved; take more steps after any drive, or start from a state at rest"]
    return table, []


def _first_free_step(run: Trajectory) -> int:
    if not run.settings.get("driven"):
        return 0
    allowed = SETTLED * max(np.ptp(run.energy), np.abs(run.correlation_energy).max()) + 1e-12 * abs(run.energy[-1])
    unsettled = np.flatnonzero(np.abs(run.energy - run.energy[-1]) > allowed)
    return int(unsettled[-1] + 1) * run.settings["stride"] if len(unsettled) else 0


def first_ionisation(removal_lines: Array) -> Array | None:
    """The highest of these lines that is no satellite, with the sign of its energy turned."""
    strong = removal_lines[np.abs(removal_lines[:, 1]) > WEAKEST_QUASIPARTICLE]
    return strong[-1] * [-1, 1, 1, 1, 1] if len(strong) else None
