"""Spectral lines with their uncertainties."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..display import Block, Number, Shown, Table
from ..model.validation import Array
from .poles import RESOLVED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Against the strongest line, the weakest that is listed, and the weakest that is named if it is not resolved.
WEAKEST, WEAKEST_UNRESOLVED = 1e-3, 0.1
# A line with this share of the strongest is bright.
BRIGHT = 0.02
# It is sharp once its errors are below these shares of its energy, and of the strongest strength.
SHARP_ENERGY, SHARP_STRENGTH = 0.01, 0.05


class Line(NamedTuple):
    energy: float
    strength: float
    energy_error: float
    strength_error: float
    resolved: bool


COLUMNS = Line._fields
"""Of a table of lines, as it is stored."""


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
        """A matplotlib figure of the spectrum, with the lines marked."""
        from .spectrum_figure import Spectrum, spectrum_figure

        name = "absorption" if self.kind == "absorption" else "spectral_function"
        return spectrum_figure(name, [Spectrum(self.label, self.label, *self.curve, self.energies, self.strengths)])

    def _blocks(self, verbose: bool = False) -> list[Block]:
        headers = ["energy", "strength" if self.kind == "absorption" else "weight"]
        rows = [line_entries(line) for line in lines_of(self.table)]
        return [Table(f"{self.kind.capitalize()} lines of {self.label}", headers, rows)]


def line_table(energies: Array, strengths: Array, energy_errors: Array, strength_errors: Array) -> Array:
    """From poles. A line's strength is real, so any imaginary part adds to its error."""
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
    """A doubt, if there is reason for it."""
    if len(table) and 2 * np.abs(resolved(table)[:, 1]).sum() < abs(table[:, 1].sum()):
        return ["most of the strength is in lines that are not resolved; take more steps, from a state at rest"]
    return []


def line_entries(line: Line) -> list[Number]:
    """Its energy and its strength, for a table."""
    energy, strength, energy_error, strength_error, is_resolved = line
    if not is_resolved:
        return [Number(f"near {energy:.2g}", energy), Number("not resolved", None)]
    return [_with_error(energy, energy_error), _with_error(strength, strength_error)]


def _with_error(value: float, error: float) -> Number:
    """To the first digit of the error, which is rounded up."""
    decimals = max(0, -int(np.floor(np.log10(max(error, 1e-6 * abs(value), 1e-15)))))
    return Number(f"{value:.{decimals}f} ± {max(1, np.ceil(error * 10**decimals)) / 10**decimals:.{decimals}f}", value)
