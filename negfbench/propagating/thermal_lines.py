"""The energies of removing and adding an electron, from a thermal state alone.

On the imaginary axis, G(iω) = Σ_n w_n / (iω + μ − ε_n). A rational fit of a diagonal element (AAA: Nakatsukasa, Sète
and Trefethen, SIAM J. Sci. Comput. 40, A1494) gives its poles ε_n and their weights. The elements are those in the
eigenbasis of −G⁻¹ at the lowest frequency, where each has one strong pole.
"""

import warnings

import numpy as np

from ..errors import InputError
from ..model.state import State
from ..model.validation import Array, dagger
from .abilities import two_time_solvers
from .lines import line_table, merged, no_lines

THERMAL = "thermal"
# The fit's tolerance, and those of the repeats that show how far each pole moves.
TOLERANCE, REPEATS = 1e-9, (1e-8, 1e-7)
# In units of the lowest frequency π / β: lines that are closer are one, and the width of each in the curve.
RESOLUTION, WIDTH = 0.1, 1.0
POINTS_PER_WIDTH, MOST_POINTS = 5, 50_000


def thermal_lines(state: State, part: str, vector: Array | None = None) -> Array:
    """Return the table of lines of the trace, or of one orbital. `part` is "removal", "addition" or "total"."""
    from scipy.special import expit

    if state.kind != THERMAL:
        raise InputError(f"a {state.kind} state has no Green's function; take the thermal one of {two_time_solvers()}")
    frequencies, G = state.arrays["frequencies"], state.arrays["G_frequencies"]
    lowest, tables = np.abs(frequencies).min(), [no_lines()]
    for block, mu in _spin_blocks(state):
        inverse = np.linalg.inv(G[np.abs(frequencies).argmin(), block, block])
        orbitals = np.linalg.eigh(inverse + dagger(inverse))[1].T if vector is None else vector[None, block]
        for orbital in filter(np.any, orbitals):
            z, weights, z_errors, weight_errors = _poles(frequencies, G[:, block, block] @ orbital @ orbital.conj())
            filled = expit(-np.pi / lowest * z.real)
            shares = {"removal": filled, "addition": 1 - filled, "total": 1.0}[part]
            tables.append(line_table(z.real + mu, shares * weights, z_errors, shares * weight_errors))
    table = merged(np.concatenate(tables), RESOLUTION * lowest)
    # No true pole has a negative weight.
    return table[table[:, 1] > 0]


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
    from scipy.interpolate import AAA

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit, *repeats = (AAA(1j * frequencies, values, rtol=tolerance) for tolerance in (TOLERANCE, *REPEATS))
    z, weights = fit.poles(), fit.residues()
    z_errors, weight_errors = np.zeros((2, len(z)))
    for other in repeats:
        nearest = np.abs(z[:, None] - other.poles()).argmin(axis=1)
        z_errors = np.maximum(z_errors, np.abs(z - other.poles()[nearest]))
        weight_errors = np.maximum(weight_errors, np.abs(weights - other.residues()[nearest]))
    return z, weights, z_errors + np.abs(z.imag), weight_errors
