"""Spectral lines with their uncertainties, and the fit and the transform that all spectra share.

The fit takes a signal as a sum of oscillations, s(t) = Σ_k a_k exp(−i z_k t). It is the matrix pencil of Hua and
Sarkar, IEEE Trans. Acoust. Speech Signal Process. 38, 814. Let H_mn = s(t_m + t_n), and H′ the same one point later.
Where H is above its noise, the eigenvalues of H′ against H are exp(−i z_k spacing).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...display import Block, Number, Shown, Table
from ...model.validation import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The Gaussian window falls to exp(−WINDOW) at the end of the data.
WINDOW = 8.0
OVERSAMPLING = 32

# A longer signal is split into bands of frequencies, each with this many points.
MOST_POINTS = 400
# The filter of a band: its length in the band's points, the share of the band that is used, and Kaiser's β.
FILTER_LENGTH, USED_SHARE, KAISER = 28, 0.6, 17.0
# Every strong band is fitted, and so many of those that have at least the weak share of the strongest.
STRONG_BAND, WEAK_BAND, MOST_WEAK_BANDS = 1e-3, 1e-5, 20
# Bands overlap by this share, and two poles there are one if their phases part by less than this in the whole signal.
OVERLAP, SAME_PHASE = 0.01, 0.3
# Weaker components than this share of the strongest are taken for the error of the steps.
FINE_NOISE, COARSE_NOISE = 1e-8, 1e-5
# The fit is repeated on these shares of the signal, with the floor of noise raised by these factors.
REPEATS = ((0.85, 1), (0.7, 10), (1.0, 1000))
# A pole is resolved if its amplitude is known to this share.
RESOLVED = 0.5
FEWEST_POINTS = 6
# The first quarter of a steady signal is about as strong as the last.
MOST_GROWTH = 1.6
# A pole that turns by less than this phase in the whole signal is a drift, which may have this share of its range.
SLOWEST_PHASE, MOST_DRIFT = 1.5, 0.05

# Against the strongest line, the weakest that is listed, and the weakest that is named if it is not resolved.
WEAKEST, WEAKEST_UNRESOLVED = 1e-3, 0.1
# A line with this share of the strongest is bright.
BRIGHT = 0.02
# It is sharp once its errors are below these shares of its energy, and of the strongest strength.
SHARP_ENERGY, SHARP_STRENGTH = 0.01, 0.05


def window(fractions: Array) -> Array:
    return np.exp(-WINDOW * fractions**2)


def window_width(duration: float) -> float:
    """Return the σ of the Gaussian that each line becomes."""
    return float(np.sqrt(2 * WINDOW) / duration)


def fourier(signal: Array, spacing: float, first_time: float) -> tuple[Array, Array]:
    """Return rising frequencies ω up to the grid's limit, and Σ_t spacing · e^(iωt) signal(t) at each."""
    count = OVERSAMPLING * len(signal)
    omega = np.fft.fftshift(2 * np.pi * np.fft.fftfreq(count, spacing))
    transform = np.fft.fftshift(np.fft.ifft(signal, count, norm="forward"))
    return omega, spacing * np.exp(1j * omega * first_time) * transform


class Poles(NamedTuple):
    z: Array
    amplitudes: Array
    """The amplitudes at the first point of the signal."""
    z_errors: Array
    amplitude_errors: Array


def fit_poles(signal: Array, spacing: float) -> Poles:
    """Fit the signal's poles. Those of a real one come in pairs z and −z*, of which any below zero may be left out.

    A filter h about the frequency φ keeps each pole, and multiplies its amplitude by Σ_t h(t) exp(−i (z − φ) t).
    """
    if len(signal) <= MOST_POINTS:
        return _fine_or_coarse(signal, spacing, 1.0)
    stride = math.ceil(len(signal) / MOST_POINTS)
    taps = np.arange(FILTER_LENGTH * stride)
    lowpass = np.sinc((taps - taps.mean()) / stride) * np.kaiser(len(taps), KAISER) / stride
    count = math.ceil(stride / USED_SHARE) | 1
    width = 2 * np.pi / (spacing * count)
    centres = width * np.arange(-(count // 2) if np.iscomplexobj(signal) else 0, count // 2 + 1)
    # What is damped shows only at the start.
    shares = np.maximum(_shares_of_bands(signal, count), _shares_of_bands(signal[: len(signal) // 6], count))
    shares = shares[np.rint(centres / width).astype(int)]
    strong, weak = (np.sum(shares > least * shares.max()) for least in (STRONG_BAND, WEAK_BAND))
    found = [Poles(*np.zeros((2, 0), complex), *np.zeros((2, 0)))]
    for index in np.argsort(-shares)[: min(weak, strong + MOST_WEAK_BANDS)]:
        band = _filtered(signal * np.exp(1j * centres[index] * spacing * np.arange(len(signal))), lowpass, stride)
        poles = _fine_or_coarse(band, spacing * stride, shares[index])
        known = np.concatenate([each.z for each in found]) - centres[index]
        is_new = np.abs(poles.z[:, None] - known).min(axis=1, initial=np.inf) * spacing * len(signal) > SAME_PHASE
        inside = is_new & (np.abs(poles.z.real) <= (0.5 + OVERLAP) * width) & (np.abs(poles.z.imag) < width)
        z, amplitudes, z_errors, amplitude_errors = (each[inside] for each in poles)
        gains = np.exp(-1j * spacing * np.outer(z, taps)) @ lowpass
        found.append(Poles(z + centres[index], amplitudes / gains, z_errors, amplitude_errors / np.abs(gains)))
    return Poles(*map(np.concatenate, zip(*found, strict=True)))


def _shares_of_bands(signal: Array, count: int) -> Array:
    """Return the signal's relative norm in each band, in FFT order."""
    powers = np.abs(np.fft.ifft(signal * np.kaiser(len(signal), KAISER))) ** 2
    bands = np.rint(count * np.fft.fftfreq(len(signal))).astype(int) % count
    return np.sqrt(np.bincount(bands, powers, count) / (powers.sum() or 1.0))


def _filtered(signal: Array, lowpass: Array, stride: int) -> Array:
    """Return Σ_k lowpass[k] signal[m · stride + k], for each m at which the filter fits."""
    blocks = signal[: len(signal) // stride * stride].reshape(-1, stride)
    parts, count = blocks @ lowpass.reshape(-1, stride).T, len(blocks) - FILTER_LENGTH + 1
    return np.sum([parts[block : block + count, block] for block in range(FILTER_LENGTH)], axis=0)


def _fine_or_coarse(signal: Array, spacing: float, share: float) -> Poles:
    """Return the better of a fine and a coarse fit. Two lines that are barely told apart may be better known as one.

    The noise is that of the whole signal, of which this band has a `share`.
    """
    fine = _fit(signal, spacing, FINE_NOISE / share)
    if _resolved_sum(fine) > 0.8 * np.abs(fine.amplitudes).sum():
        return fine
    coarse = _fit(signal, spacing, COARSE_NOISE / share)
    return coarse if _resolved_sum(coarse) > 1.25 * _resolved_sum(fine) else fine


def _resolved_sum(poles: Poles) -> float:
    sizes = np.abs(poles.amplitudes)
    return float(sizes[poles.amplitude_errors < RESOLVED * sizes].sum())


def _fit(signal: Array, spacing: float, noise: float) -> Poles:
    """Fit the poles. The errors add how far each moves in the repeats, and what its damping γ = |Im z| betrays.

    A true line has no damping. Lines that are too close to be told apart merge into one pole, and their spread σ about
    it makes it decay as 1 − σ²t²/2. Over the time T, that is a damping with σ = √(2γ / T).
    """
    z, amplitudes = _pencil(signal, spacing, noise)
    duration, own = spacing * (len(signal) - 1), np.arange(len(z))
    z_moves, amplitude_moves = np.zeros((2, len(z)))
    for share, factor in REPEATS:
        other_z, other_amplitudes = _pencil(signal[: int(share * len(signal))], spacing, factor * noise)
        # A pole may have no partner at all, and could then lie anywhere.
        distances = np.column_stack([np.abs(z[:, None] - other_z), np.full(len(z), 2 * np.pi / spacing)])
        changes = np.abs(amplitudes[:, None] - np.append(other_amplitudes, 0))
        partners = (duration * distances + changes / np.abs(amplitudes)[:, None]).argmin(axis=1)
        z_moves = np.maximum(z_moves, distances[own, partners])
        amplitude_moves = np.maximum(amplitude_moves, changes[own, partners])
    damping = np.abs(z.imag)
    return Poles(
        z,
        amplitudes,
        z_moves + np.sqrt(2 * damping / duration),
        amplitude_moves + 2 * damping * duration * np.abs(amplitudes),
    )


def _pencil(signal: Array, spacing: float, noise: float) -> tuple[Array, Array]:
    if len(signal) < FEWEST_POINTS or not signal.any():
        return np.zeros(0, complex), np.zeros(0, complex)
    half = len(signal) // 2
    places = np.arange(len(signal) - half)[:, None] + np.arange(half)
    left, values, right = np.linalg.svd(signal[places], full_matrices=False)
    rank = max(1, np.count_nonzero(values > noise * values[0]))
    left, roots, right = left[:, :rank], np.sqrt(values[:rank]), right[:rank]
    factors, vectors = np.linalg.eig(left.conj().T @ signal[places + 1] @ right.conj().T / np.outer(roots, roots))
    amplitudes = (left[0] * roots) @ vectors * np.linalg.lstsq(vectors, roots * right[:, 0])[0]
    is_pole = (factors != 0) & (amplitudes != 0)
    return 1j * np.log(factors[is_pole].astype(complex)) / spacing, amplitudes[is_pole]


def grows(signal: Array) -> bool:
    quarter = len(signal) // 4
    return quarter > 1 and bool(np.linalg.norm(signal[-quarter:]) > MOST_GROWTH * np.linalg.norm(signal[:quarter]))


def drifts(signal: Array, spacing: float, poles: Poles) -> bool:
    duration = spacing * (len(signal) - 1)
    slow = np.abs(poles.z) * duration < SLOWEST_PHASE
    change = poles.amplitudes[slow] @ (np.exp(-1j * poles.z[slow] * duration) - 1)
    return bool(abs(change) > MOST_DRIFT * np.ptp(signal))


class Line(NamedTuple):
    energy: float
    strength: float
    energy_error: float
    strength_error: float
    resolved: bool


COLUMNS = Line._fields
"""The columns of a table of lines, as it is stored."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Lines(Shown):
    """The resolved lines of a spectrum, by rising energy. It unpacks as `energies, strengths`.

    `energy_errors` and `strength_errors` are those of the fit. They say nothing of the approximation or of its dt, and
    lines that are closer than π over the length of the run may appear as one.
    `unresolved` has the rough energies of what is strong, but needs a longer run. `weights` are the strengths again.
    """

    kind: str
    """What they are lines of: absorption, removal, addition or total."""
    table: Array
    curve: tuple[Array, Array]
    label: str

    def _column(self, name: str) -> Array:
        return resolved(self.table)[:, COLUMNS.index(name)]

    @property
    def energies(self) -> Array:
        return self._column("energy")

    @property
    def strengths(self) -> Array:
        return self._column("strength")

    weights = strengths

    @property
    def energy_errors(self) -> Array:
        return self._column("energy_error")

    @property
    def strength_errors(self) -> Array:
        return self._column("strength_error")

    @property
    def unresolved(self) -> Array:
        return np.setdiff1d(self.table[:, 0], self.energies)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.energies, self.strengths))

    def __getitem__(self, index: int) -> Array:
        return (self.energies, self.strengths)[index]

    def plot(self) -> "Figure":
        """Return a matplotlib figure of the spectrum, with the lines marked."""
        from .figure import Spectrum, spectrum_figure

        name = "absorption" if self.kind == "absorption" else "spectral_function"
        return spectrum_figure(name, [Spectrum(self.label, self.label, *self.curve, self.energies, self.strengths)])

    def _blocks(self, verbose: bool = False) -> list[Block]:
        headers = ["energy", "strength" if self.kind == "absorption" else "weight"]
        rows = [line_entries(line) for line in lines_of(self.table)]
        return [Table(f"{self.kind.capitalize()} lines of {self.label}", headers, rows)]


def line_table(energies: Array, strengths: Array, energy_errors: Array, strength_errors: Array) -> Array:
    """Return the table of lines for these poles. A line's strength is real, so any imaginary part adds to its error."""
    strength_errors = strength_errors + np.abs(strengths.imag)
    sizes = np.abs(strengths.real)
    is_resolved = strength_errors < RESOLVED * sizes
    # Poles that are not resolved may be huge, and cancel one another.
    strongest = max(sizes[is_resolved].max(initial=0), abs(strengths.sum()) / 4)
    listed = sizes > np.where(is_resolved, WEAKEST, WEAKEST_UNRESOLVED) * strongest
    table = np.column_stack([energies, strengths.real, energy_errors, strength_errors, is_resolved])[listed]
    return table[np.argsort(table[:, 0])]


def no_lines() -> Array:
    return np.zeros((0, len(COLUMNS)))


def merged(table: Array, resolution: float) -> Array:
    """Return the table with the lines as one that neither their errors nor the `resolution` tell apart."""
    groups: list[list[Line]] = []
    for line in sorted(lines_of(table)):
        last = groups[-1][-1] if groups else None
        if last and line.energy - last.energy <= resolution + min(line.energy_error, last.energy_error):
            groups[-1].append(line)
        else:
            groups.append([line])
    rows = []
    for group in groups:
        energies, strengths, energy_errors, strength_errors, _ = np.transpose(group)
        energy = np.average(energies, weights=np.abs(strengths))
        error = np.average(energy_errors + np.abs(energies - energy), weights=np.abs(strengths))
        rows.append([energy, strengths.sum(), error, strength_errors.sum()])
    return line_table(*np.reshape(rows, (-1, 4)).T)


def blurred(table: Array) -> list[Line]:
    """Return the bright lines whose energy or strength is not yet well known."""
    strongest = np.abs(resolved(table)[:, 1]).max(initial=0)

    def is_sharp(line: Line) -> bool:
        is_placed = line.energy_error < SHARP_ENERGY * abs(line.energy)
        return line.resolved and is_placed and line.strength_error < SHARP_STRENGTH * strongest

    return [line for line in lines_of(table) if abs(line.strength) > BRIGHT * strongest and not is_sharp(line)]


def lines_of(table: Array) -> list[Line]:
    return [Line._make([*numbers, bool(is_resolved)]) for *numbers, is_resolved in table.tolist()]


def resolved(table: Array) -> Array:
    return table[table[:, COLUMNS.index("resolved")] == 1]


def mostly_unresolved(table: Array) -> list[str]:
    """Return a doubt if most of the strength is in lines that are not resolved, and otherwise an empty list."""
    if len(table) and 2 * np.abs(resolved(table)[:, 1]).sum() < abs(table[:, 1].sum()):
        return ["most of the strength is in lines that are not resolved; take more steps, from a state at rest"]
    return []


def line_entries(line: Line) -> list[Number]:
    """Return the line's energy and strength as entries of a table."""
    energy, strength, energy_error, strength_error, is_resolved = line
    if not is_resolved:
        return [Number(f"near {energy:.2g}", energy), Number("not resolved", None)]
    return [_with_error(energy, energy_error), _with_error(strength, strength_error)]


def _with_error(value: float, error: float) -> Number:
    """Format the value to the first digit of its error, which is rounded up."""
    decimals = max(0, -int(np.floor(np.log10(max(error, 1e-6 * abs(value), 1e-15)))))
    return Number(f"{value:.{decimals}f} ± {max(1, np.ceil(error * 10**decimals)) / 10**decimals:.{decimals}f}", value)
