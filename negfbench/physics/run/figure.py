"""Figures of runs. Several are overlaid, one colour each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...errors import InputError, unknown_name
from ...harness.results.style import DASHES, literal, panels, shared_legend, styles
from ..spectra.figure import Spectrum, draw_spectra, spectrum_figure
from ..spectra.lines import no_lines, resolved
from ..spectra.observables import SPECTRA, kind_and_kick, of_kick, two_time_observables
from ..spectra.two_time import has_two_times, spectral_function
from ..trajectory import Trajectory, solver_label, solver_name

TIME_LABEL = "time (ħ / unit of energy)"
MOST_OPERATORS = 6
PARTS = ("all", "time", *SPECTRA)
MENDS = {
    "absorption": "give `run_case` a case file with a [[kick]], or plot what `absorption_lines` gives",
    "spectral_function": "that needs a two-time run",
}


def run_figure(runs: Sequence[Trajectory], what: str) -> Figure:
    if not isinstance(what, str) or what not in PARTS:
        raise unknown_name("plot", what, PARTS)
    runs = _told_apart(runs)
    spectra = {name: found for name in SPECTRA if what in ("all", name) and (found := _spectra(runs, name))}
    if what in spectra:
        return spectrum_figure(what, spectra[what])
    if what in SPECTRA:
        raise InputError(f"this run has no {what}; {MENDS[what]}")
    shared = [name for name in runs[0].observables if all(name in run.observables for run in runs)]
    operators = [name for name in shared if name.startswith(("<", "current_", "double_"))][:MOST_OPERATORS]
    # A spectrum takes a whole row.
    figure, all_axes = panels(2 * len(spectra) + 4 + len(operators), columns=2, height=2.6)
    figure.set_figwidth(10)
    legend: dict[str, Any] = {}
    for row, (name, found) in enumerate(spectra.items()):
        all_axes[2 * row + 1].remove()
        all_axes[2 * row].set_subplotspec(all_axes[2 * row].get_gridspec()[row, :])  # type: ignore[index]
        legend |= draw_spectra(all_axes[2 * row], name, found)
    shared_legend(figure, legend | _draw_in_time(figure, all_axes[2 * len(spectra) :], runs, operators))
    return figure


def _told_apart(runs: Sequence[Trajectory]) -> list[Trajectory]:
    """Return the runs, with numbers in the names of those of one solver, say at two values of dt."""
    labels, numbered = [solver_label(run.settings) for run in runs], []
    for place, (run, label) in enumerate(zip(runs, labels, strict=True)):
        if labels.count(label) > 1:
            name = run.settings.get("named") or run.settings["propagator"]
            run = replace(run, settings={**run.settings, "named": f"run {place + 1}, {name}"})
        numbered.append(run)
    return numbered


def _spectra(runs: Sequence[Trajectory], kind: str) -> list[Spectrum]:
    found = []
    for run in runs:
        stored = run.observables
        if kind == "spectral_function" and "removal_lines" not in stored:
            stored = two_time_observables(run)
        kicks = [kick for each, kick in map(kind_and_kick, stored) if each == kind]
        # Several runs are compared by their means alone.
        for kick in [""] if len(runs) > 1 and "" in kicks else sorted(kicks):
            lines = np.concatenate([stored.get(of_kick(each, kick), no_lines()) for each in SPECTRA[kind]])
            energies, strengths = resolved(lines)[:, :2].T
            is_shaded = kind == "spectral_function" and has_two_times(run)
            occupied = spectral_function(run, "removal")[1] if is_shaded else None
            omega, values = stored[of_kick(kind, kick)].T
            mark = f", kick {kick}" if kick else ", mean" if len(kicks) > 1 and len(runs) == 1 else ""
            names = solver_name(run.settings) + (mark if kick else ""), solver_label(run.settings) + mark
            found.append(Spectrum(*names, omega, values, energies, strengths, occupied))
    return found


def _draw_in_time(
    figure: Figure, all_axes: Sequence[Axes], runs: Sequence[Trajectory], operators: Sequence[str]
) -> dict[str, Any]:
    """Draw the occupations, energies and operators, and return the entries of the legend."""
    occupations, natural, energy, correlation, *rest = all_axes
    style, legend = styles(solver_name(run.settings) for run in runs), {}
    shared = min(run.rho.shape[1] for run in runs)
    liveliest = int(np.ptp(runs[0].occupations[:, :shared], axis=0).argmax())
    for index, run in enumerate(runs):
        colour = style[solver_name(run.settings)]["color"]
        look = {"color": colour, "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.1}
        if len(runs) == 1:
            _all_occupations(figure, occupations, run)
        else:
            occupations.plot(run.times, run.occupations[:, liveliest], **look)
            occupations.set(ylabel=rf"occupation $\rho_{{{liveliest},{liveliest}}}$")
        stored = run.observables.get("natural_occupations")
        natural.plot(run.times, run.natural_occupations if stored is None else stored, **look)
        (legend[solver_label(run.settings)],) = energy.plot(run.times, run.energy - run.energy[0], **look)
        correlation.plot(run.times, run.correlation_energy, **look)
        for axes, operator in zip(rest, operators, strict=True):
            axes.plot(run.times, run.observables[operator], **look)
            axes.set(ylabel=literal(operator if operator.startswith("<") else operator.replace("_", " ")))
    natural.set(ylabel="natural occupations")
    energy.set(ylabel="$E(t) - E(0)$")
    correlation.set(ylabel=r"$E_\mathrm{corr}$")
    for axes in all_axes[-2:]:
        axes.set(xlabel=TIME_LABEL)
    return legend


def _all_occupations(figure: Figure, axes: Axes, run: Trajectory) -> None:
    last = max(1, run.rho.shape[1] - 1)
    scale = ScalarMappable(Normalize(0, last), colormaps["viridis"])
    for orbital, curve in enumerate(run.occupations.T):
        axes.plot(run.times, curve, color=scale.cmap(orbital / last), linewidth=1)
    figure.colorbar(
        scale, cax=axes.inset_axes((1.02, 0, 0.025, 1)), label="orbital $i$", ticks=MaxNLocator(5, integer=True)
    )
    axes.set(ylabel=r"occupation $\rho_{ii}$")
