"""Spectra with their lines."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...harness.results.style import DASHES, panels, shared_legend, styles
from ...model.validation import Array

LABELS = {
    "absorption": ("dipole strength $S(\\omega)$", "oscillator strength"),
    "spectral_function": ("$A(\\omega)$", "weight"),
}
# The grid reaches far beyond the last line, so what is below this share of the highest peak is cut off at the sides.
FAINTEST = 5e-3


class Spectrum(NamedTuple):
    solver: str
    label: str
    omega: Array
    values: Array
    energies: Array
    strengths: Array
    occupied: Array | None = None


def spectrum_figure(name: str, spectra: Sequence[Spectrum]) -> Figure:
    figure, (axes,) = panels(1)
    figure.set_figwidth(7)
    shared_legend(figure, draw_spectra(axes, name, spectra))
    return figure


def draw_spectra(axes: Axes, name: str, spectra: Sequence[Spectrum]) -> dict[str, Any]:
    """Draw the spectra, with each line as a stick on a second axis, and return the entries of the legend."""
    style, sticks = styles(each.solver for each in spectra), axes.twinx()
    legend: dict[str, Any] = {}
    for index, each in enumerate(spectra):
        visible = np.flatnonzero(np.abs(each.values) >= FAINTEST * np.abs(each.values).max())
        margin = (visible[-1] - visible[0]) // 10 + 1
        shown, look = slice(max(0, visible[0] - margin), visible[-1] + margin), style[each.solver]
        omega, colour = each.omega[shown], look["color"]
        curve = axes.plot(omega, each.values[shown], linestyle=DASHES[index % len(DASHES)], color=colour, linewidth=1.1)
        legend[each.label] = curve[0]
        if each.occupied is not None:
            legend["occupied part"] = axes.fill_between(omega, each.occupied[shown], color=colour, alpha=0.2, lw=0)
        inside = (each.energies >= omega[0]) & (each.energies <= omega[-1])
        sticks.vlines(each.energies[inside], 0, each.strengths[inside], color=colour, linewidth=0.8)
        sticks.plot(each.energies[inside], each.strengths[inside], linestyle="", fillstyle="none", **look)
    # Both axes have their zero at one height.
    (low, high), strongest = axes.get_ylim(), max(each.strengths.max(initial=0) for each in spectra)
    if strongest > 0 and high > 0:
        sticks.set(ylim=1.1 * strongest * np.array([low / high, 1]), ylabel=f"{LABELS[name][1]} of a line")
    else:
        sticks.set_visible(False)
    axes.set(xlabel=r"$\omega$ (unit of energy)", ylabel=LABELS[name][0])
    return legend
