"""The Green's function of a two-time run or of a thermal state, its spectral function and its lines.

A thermal state alone gives the energies of removing and adding an electron. On the imaginary axis,
G(iω) = Σ_n w_n / (iω + μ − ε_n). A rational fit of a diagonal element (AAA: Nakatsukasa, Sète and Trefethen, SIAM J.
Sci. Comput. 40, A1494) gives its poles ε_n and their weights. The elements are those in the eigenbasis of −G⁻¹ at the
lowest frequency, where each has one strong pole.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ...arguments import finite_number, positive_number, whole_number
from ...errors import InputError, PhysicsWarning, unknown_name
from ...host.memory import require_memory
from ...model.cells import Cells
from ...model.identity import SIGNALS, sampled_signal
from ...model.state import State
from ...model.validation import Array, dagger, square_array
from ..propagators import two_time_solvers
from ..trajectory import UNPHYSICAL, Trajectory, is_physical, momenta_of, require_run, solver_label
from .lines import (
    Line,
    Lines,
    fit_poles,
    fourier,
    line_table,
    lines_of,
    merged,
    mostly_unresolved,
    no_lines,
    resolved,
    window,
)

THERMAL = "thermal"
# The fit's tolerance, and those of the repeats that show how far each pole moves.
TOLERANCE, REPEATS = 1e-9, (1e-8, 1e-7)
# In units of the lowest frequency π / β: lines that are closer are one, and the width of each in the curve.
RESOLUTION, WIDTH = 0.1, 1.0
POINTS_PER_WIDTH, MOST_POINTS = 5, 50_000

PARTS = {"removal": {"lesser": -1j}, "addition": {"greater": 1j}, "total": {"lesser": -1j, "greater": 1j}}
"""Each part of the spectral function, as the factors of the components of G that it sums."""
# A drive or ramp counts as over once it stays within this share of its range.
SETTLED = 1e-4
MOST_GROWTH = 1.05
# At this many widths from its centre, a probe has 1e-4 of its intensity.
PROBE_REACH = 3
# A weaker line is a satellite, and not the first ionisation.
WEAKEST_QUASIPARTICLE = 0.1


def thermal_lines(state: State, part: str, vector: Array | None = None) -> Array:
    """Return the table of lines of the trace, or of one orbital. `part` is "removal", "addition" or "total"."""
    from scipy.special import expit

    if state.kind != THERMAL:
        raise InputError(f"a {state.kind} state has no Green's function; take the thermal one of {two_time_solvers()}")
    frequencies = state.arrays["frequencies"]
    lowest, tables = np.abs(frequencies).min(), [no_lines()]
    for block, mu in _spin_blocks(state):
        for values, count in _elements(state, block, vector):
            z, weights, z_errors, weight_errors = _poles(frequencies, values)
            filled = expit(-np.pi / lowest * z.real)
            shares = count * {"removal": filled, "addition": 1 - filled, "total": 1.0}[part]
            tables.append(line_table(z.real + mu, shares * weights, z_errors, shares * weight_errors))
    table = merged(np.concatenate(tables), RESOLUTION * lowest)
    # No true pole has a negative weight.
    return table[table[:, 1] > 0]


def _elements(state: State, block: slice, vector: Array | None) -> list[tuple[Array, int]]:
    """Return the diagonal elements of G(iω) that are to be fitted, each with the number of momenta that share it."""
    frequencies, G = state.arrays["frequencies"], state.arrays["G_frequencies"][..., block, block]
    cells, G = Cells(tuple(state.settings["cells"]) if G.ndim == 4 else (1,)), G.reshape(len(G), -1, *G.shape[-2:])
    if vector is not None:
        orbital = cells.to_momenta(vector[block].reshape(cells.count, -1)) / np.sqrt(cells.count)
        return [(np.einsum("ka,wkab,kb->w", orbital.conj(), G, orbital), 1)] if orbital.any() else []
    inverse = np.linalg.inv(G[np.abs(frequencies).argmin()])
    orbitals = np.linalg.eigh(inverse + dagger(inverse))[1]
    elements = np.sum(orbitals.conj() * (G @ orbitals), axis=-2).reshape(len(G), -1).T
    _, firsts, counts = np.unique((elements / np.abs(G).max()).round(10), return_index=True, return_counts=True, axis=0)
    return list(zip(elements[firsts], counts.tolist(), strict=True))


def thermal_curve(state: State, table: Array) -> tuple[Array, Array]:
    """Return ω and A(ω), in which each line is a Gaussian as wide as the temperature and its own error make it."""
    energies, weights, errors = table[:, :3].T
    least, ends = WIDTH * np.abs(state.arrays["frequencies"]).min(), [*energies, state.settings["mu"]]
    low, high = min(ends) - 5 * least, max(ends) + 5 * least
    omega = np.linspace(low, high, min(MOST_POINTS, round(POINTS_PER_WIDTH * (high - low) / least)))
    widths = np.hypot(least, errors)
    return omega, np.exp(-(((omega[:, None] - energies) / widths) ** 2) / 2) @ (weights / widths) / np.sqrt(2 * np.pi)


def _spin_blocks(state: State) -> list[tuple[slice, float]]:
    """Return the orbitals that share a μ, with it."""
    settings, half = state.settings, len(state.rho) // 2
    if "mu_up" in settings:
        return [(slice(half), settings["mu_up"]), (slice(half, None), settings["mu_down"])]
    return [(slice(None), settings["mu"])]


def _poles(frequencies: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """Return the poles, their weights, and the errors of both. A true pole is real, so Im z adds to its error."""
    (z, weights), *repeats = (_rational_fit(frequencies, values, tolerance) for tolerance in (TOLERANCE, *REPEATS))
    z_errors, weight_errors = np.zeros((2, len(z)))
    for other_z, other_weights in repeats:
        nearest = np.abs(z[:, None] - other_z).argmin(axis=1)
        z_errors = np.maximum(z_errors, np.abs(z - other_z[nearest]))
        weight_errors = np.maximum(weight_errors, np.abs(weights - other_weights[nearest]))
    return z, weights, z_errors + np.abs(z.imag), weight_errors


def _rational_fit(frequencies: Array, values: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the poles and their weights. A temperature splits a pole, so those within the resolution are one."""
    from scipy.interpolate import AAA

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = AAA(1j * frequencies, values, rtol=tolerance)
    order = np.argsort(fit.poles().real)
    z, weights = fit.poles()[order], fit.residues()[order]
    firsts = np.flatnonzero(np.abs(np.diff(z, prepend=np.inf)) > RESOLUTION * np.abs(frequencies).min())
    sizes = np.abs(weights) + 1e-300
    return np.add.reduceat(sizes * z, firsts) / np.add.reduceat(sizes, firsts), np.add.reduceat(weights, firsts)


def _triangle(run: Trajectory, component: str) -> tuple[Array, int]:
    require_run(run)
    if not isinstance(component, str) or component not in ("lesser", "greater"):
        raise InputError(f"the component must be 'lesser' or 'greater', got {component!r}")
    if len(run.times) == 1 and component not in run.extras:
        raise InputError("a run of no steps has no two-time Green's function")
    if component not in run.extras and momenta_of(run):
        raise InputError("of the ranks that have shared this run, only rank 0 has its two-time Green's function")
    if component not in run.extras:
        raise InputError(f"{run.settings['propagator']} gives no two-time Green's function; {two_time_solvers()} does")
    triangle = run.extras[component]
    return triangle, int(np.sqrt(2 * len(triangle)))


def _dropped(run: Trajectory) -> int:
    """Return the step at which the triangle begins, which is 0 unless the memory is limited."""
    return int(run.extras.get("dropped_steps", 0))


def _cells(run: Trajectory) -> Cells:
    if "cells" not in run.settings:
        raise InputError("by_momentum needs a system with cells, such as a ring or a periodic square")
    return Cells(tuple(run.settings["cells"]))


def _by_momentum(run: Trajectory, matrices: Array) -> Array:
    """Return entries of the run's triangle as [..., k, a, b]. Those of a dense run may not repeat."""
    if momenta_of(run):
        return matrices
    blocks = np.array([_cells(run).mean_blocks(each) for each in matrices.reshape(-1, *matrices.shape[-2:])])
    return blocks.reshape(*matrices.shape[:-2], *blocks.shape[1:])


def green_function(run: Trajectory, component: str, *, by_momentum: bool = False) -> Array:
    """Return G<(t,t′) or G>(t,t′) of a two-time run, as [t, t′, i, j] on the run's times.

    A run with a `memory` holds only its latest times. The rest is NaN, and a warning says so.

    The `component` is "lesser" or "greater". On a lattice with `cells`, `by_momentum` gives the block of each k, as
    [t, t′, k_x, k_y, a, b] for two axes, with k = 2π n / cells.

    >>> free = nb.System(np.diag([-1, 2]), nb.Diagonal([0, 0]))
    >>> run = nb.propagate(free, np.diag([1, 0]), 0.2, 50, "kbe", "einsum")
    >>> nb.green_function(run, component="lesser").shape
    (51, 51, 2, 2)
    """
    triangle, points = _triangle(run, component)
    dropped, steps = _dropped(run), np.arange(0, _dropped(run) + points, run.settings["stride"])
    held = steps[steps >= dropped] - dropped
    momenta, shape = momenta_of(run), _cells(run).shape if by_momentum else ()
    each, mend = run.rho[0].nbytes, "take a larger stride" + ", or by_momentum" * bool(momenta and not by_momentum)
    require_memory(
        2 * (triangle[0].nbytes if by_momentum else each) * len(steps) ** 2, f"G(t, t′) at {len(steps)} times", mend
    )
    first, second = np.meshgrid(held, held, indexing="ij")
    later = np.maximum(first, second)
    square = triangle[later * (later + 1) // 2 + np.minimum(first, second)]
    square[first > second] = -dagger(square[first > second])
    if by_momentum:
        square = _by_momentum(run, square)
        square = square.reshape(*first.shape, *shape, *square.shape[-2:])
    elif momenta:
        square = momenta.dense(square)
    if not dropped:
        return square
    warnings.warn(
        f"its memory has dropped G(t, t′) where either time is before {dropped * run.settings['dt']:g}; that is NaN",
        PhysicsWarning,
        stacklevel=2,
    )
    return np.pad(square, [(len(steps) - len(held), 0)] * 2 + [(0, 0)] * (square.ndim - 2), constant_values=np.nan)


def has_two_times(run: Trajectory) -> bool:
    return {"lesser", "greater"} <= run.extras.keys()


def _signal(run: Trajectory, part: str, orbital: ArrayLike | None, earlier: Array, later: Array) -> Array:
    """Return this part of i tr[G> − G<](later, earlier) at these steps, with frequencies counted from `_centre`."""
    _require_part(part)
    entries = later * (later + 1) // 2 + earlier
    matrices = sum(factor * _triangle(run, name)[0][entries] for name, factor in PARTS[part].items())
    projector = _projector(orbital, run.rho.shape[1])
    projector = cells.mean_blocks(projector) if (cells := momenta_of(run)) else projector
    signal = np.tensordot(matrices, projector.swapaxes(-1, -2), projector.ndim).conj()
    return signal * np.exp(1j * _centre(run) * run.settings["dt"] * (later - earlier))


def _centre(run: Trajectory) -> float:
    """Return the middle of the band in which points tell frequencies apart: the middle level, in whole quarters."""
    quarter = np.pi / (4 * run.settings["dt"])
    return float(quarter * round(run.settings.get("middle_level", 0.0) / quarter))


def _projector(orbital: ArrayLike | None, size: int) -> Array:
    vector = _vector(orbital, size)
    return np.eye(size) if vector is None else np.outer(vector, vector.conj())


def _vector(orbital: ArrayLike | None, size: int) -> Array | None:
    if np.isscalar(orbital):
        return (np.arange(size) == whole_number("orbital", orbital, least=0, most=size - 1)).astype(float)
    return None if orbital is None else square_array("orbital", orbital, 1, size)


def _require_part(part: object) -> None:
    if not isinstance(part, str) or part not in PARTS:
        raise unknown_name("part", part, PARTS)


def spectral_function(run: Trajectory, part: str = "total", *, orbital: ArrayLike | None = None) -> tuple[Array, Array]:
    """Return ω and A(ω) = ∫ dτ/2π e^(iωτ) i tr[G> − G<](T + τ/2, T − τ/2) of a two-time run.

    T is the middle of the run, or of what its `memory` holds. A Gaussian window sets the line width, which falls as
    that gets longer. The `part` "removal" is the occupied one, from G< alone, which photoemission sees,
    and "addition" is the empty one. An `orbital`, as an index or a vector, takes the place of the trace.
    Like ρ, it is per spin, or for spin orbitals holds both spins.

    >>> free = nb.System(np.diag([-1, 2]), nb.Diagonal([0, 0]))
    >>> run = nb.propagate(free, np.diag([1, 0]), 0.2, 50, "kbe", "einsum")
    >>> omega, occupied = nb.spectral_function(run, part="removal")
    >>> print(omega[occupied.argmax()].round(1))
    -1.0
    """
    last, dt = _triangle(run, "lesser")[1] - 1, run.settings["dt"]
    later = np.arange((last + 1) // 2, last + 1)
    delays = dt * (2 * later - last)
    signal = _signal(run, part, orbital, last - later, later)
    signal *= window(delays / max(delays[-1], dt)) * np.where(delays == 0, 0.5, 1)
    omega, transform = fourier(signal, 2 * dt, delays[0])
    return omega + _centre(run), transform.real / np.pi


def photoemission(run: Trajectory, time: float, width: float, *, by_momentum: bool = False) -> tuple[Array, Array]:
    """Return ω and the signal of a probe s(t) = exp(−(t − time)² / 2 width²) in a two-time run:

        I(ω) = −i ∫∫ dt dt′ s(t) s(t′) e^(iω(t − t′)) tr G<(t, t′) / (2π ∫ dt s²).

    Its integral over ω is the number of electrons, per spin like ρ. The `run` must reach from three times the `width`
    before that `time` to as long after it. On a lattice with `cells`, `by_momentum` gives the signal of each k, as
    [k_x, k_y, ω] for two axes, with k = 2π n / cells.

    >>> free = nb.System(np.diag([-1, 2]), nb.Diagonal([0, 0]))
    >>> run = nb.propagate(free, np.diag([1, 0]), 0.2, 100, "kbe", "einsum")
    >>> omega, signal = nb.photoemission(run, time=10, width=2)
    >>> print(omega[signal.argmax()].round(1), (signal.sum() * (omega[1] - omega[0])).round(6))
    -1.0 1.0
    """
    (triangle, points), dt = _triangle(run, "lesser"), run.settings["dt"]
    time, width = finite_number("time", time), positive_number("width", width)
    shape, times = _cells(run).shape if by_momentum else (), dt * (_dropped(run) + np.arange(points))
    if width < dt:
        raise InputError(f"the probe's width = {width:g} is less than the run's dt = {dt:g}; take a wider one")
    if not times[0] - 1e-6 * dt <= time - PROBE_REACH * width <= time + PROBE_REACH * width <= times[-1] + 1e-6 * dt:
        raise InputError(
            f"the probe reaches from t = {time - PROBE_REACH * width:g} to {time + PROBE_REACH * width:g}, but the run "
            f"holds G(t, t′) only from {times[0]:g} to {times[-1]:g}; move it, narrow it, or run for longer"
        )
    steps = np.flatnonzero(np.abs(times - time) < 2 * PROBE_REACH * width)
    probe, sums = np.exp(-(((times[steps] - time) / width) ** 2) / 2), []
    for delay in range(len(steps)):
        later, weights = steps[delay:], probe[delay:] * probe[: len(steps) - delay]
        total = -1j * np.tensordot(weights, triangle[later * (later + 1) // 2 + later - delay], 1)
        traces = np.trace(_by_momentum(run, total) if by_momentum else total, axis1=-2, axis2=-1)
        sums.append(traces if by_momentum else [traces.sum()])
    delays = dt * np.arange(len(steps))
    factors = np.exp(1j * _centre(run) * delays) * np.where(delays == 0, 0.5, 1) / (np.pi * probe @ probe)
    omegas, signals = zip(*(fourier(factors * each.conj(), dt, 0.0) for each in np.transpose(sums)), strict=True)
    return omegas[0] + _centre(run), np.real(signals).reshape(*shape, -1)


def spectral_lines(run: Trajectory | State, part: str = "total", *, orbital: ArrayLike | None = None) -> Lines:
    """Return the energies and weights of the lines in `spectral_function`.

    `run`, `part` and `orbital` mean the same as there. A thermal `State` may take the place of the run.

    A removal energy is E(N) − E(N − 1), so the first ionisation energy is minus the highest. The lines of a state are
    fitted to G(iω). Those of a run are fitted to G(t, t′), with t at its end and t′ back to where any drive or ramp has
    ended.

    >>> free = nb.System(np.diag([-1, 2]), nb.Diagonal([0, 0]))
    >>> run = nb.propagate(free, np.diag([1, 0]), 0.2, 50, "kbe", "einsum")
    >>> energies, weights = nb.spectral_lines(run, part="total", orbital=None)
    >>> print(energies.round(4), weights.round(4))
    [-1.  2.] [1. 1.]
    """
    if isinstance(run, State):
        _require_part(part)
        table = thermal_lines(run, part, _vector(orbital, len(run.rho)))
        if not len(resolved(table)) and len(table):
            warnings.warn("no line is resolved; take a colder state, or a run", PhysicsWarning, stacklevel=2)
        return Lines(kind=part, table=table, curve=thermal_curve(run, table), label=solver_label(run.settings))
    curve = spectral_function(run, part, orbital=orbital)
    table = two_time_lines(run, part, orbital)
    is_empty = not len(table) and np.abs(curve[1]).max() > 1e-6 * run.settings["dt"]
    unresolved = ["no line is resolved; take more steps after any drive"] if is_empty else mostly_unresolved(table)
    for doubt in (two_time_doubts(run) or unresolved) if is_physical(run) else [UNPHYSICAL]:
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return Lines(kind=part, table=table, curve=curve, label=solver_label(run.settings))


def two_time_lines(run: Trajectory, part: str, orbital: ArrayLike | None = None) -> Array:
    if not is_physical(run):
        return no_lines()
    z, amplitudes, z_errors, amplitude_errors = fit_poles(_last_row(run, part, orbital), run.settings["dt"])
    return line_table(z.real + _centre(run), amplitudes, z_errors, amplitude_errors)


def two_time_doubts(run: Trajectory) -> list[str]:
    """Return a doubt if G grows with t − t′, since no part of it can be larger apart than at equal times."""
    if has_two_times(run) and np.abs(signal := _last_row(run, "total", None)).max() > MOST_GROWTH * abs(signal[0]):
        return ["G(t, t′) grows with t − t′, so its lines are not to be trusted; try a smaller dt"]
    return []


def _last_row(run: Trajectory, part: str, orbital: ArrayLike | None) -> Array:
    last = _triangle(run, "lesser")[1] - 1
    earlier = np.arange(last, max(0, _first_free_step(run) - _dropped(run)) - 1, -1)
    return _signal(run, part, orbital, earlier, np.full_like(earlier, last))


def _first_free_step(run: Trajectory) -> int:
    """Return the step from which the drive and the ramp keep their last values."""
    first = 0
    for name in run.physics.keys() & SIGNALS:
        steps, values = sampled_signal(run.physics, name)
        values = values[steps <= run.settings["steps_done"]]
        unsettled = np.flatnonzero(np.abs(values - values[-1]) > SETTLED * np.abs(values - values[-1]).max())
        if len(unsettled):
            first = max(first, int(steps[unsettled[-1] + 1]))
    return first


def first_ionisation(removal: Array, addition: Array) -> Line | None:
    """Return the highest removal line that is no satellite and no mostly empty level, with its energy negated."""
    empty = [line for line in lines_of(addition) if line.resolved and line.strength > 0.5]
    lowest_empty = min((line.energy - line.energy_error for line in empty), default=np.inf)
    for line in reversed(lines_of(removal)):
        is_filled = line.energy + line.energy_error < lowest_empty or line.strength > 0.5
        if is_filled and abs(line.strength) > WEAKEST_QUASIPARTICLE:
            return line._replace(energy=-line.energy)
    return None
