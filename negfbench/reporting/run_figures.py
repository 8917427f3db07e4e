"""Figures of trajectories."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..propagating.trajectory import Run, solver_name
from .style import literal, panels, shared_legend, styles

TIME_LABEL = "time (a.u.)"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
MOST_OPERATORS = 6
SPECTRUM_LABELS = {"absorption": "dipole strength $S(\\omega)$", "spectral_function": "$A(\\omega)$ per spin"}


def run_figure(runs: Sequence[Run]) -> Figure:
    """Occupations, energies and operators against time. Several runs are overlaid, one colour each."""
    operators = [name for name in runs[0].observables if name.startswith("<")][:MOST_OPERATORS]
    figure, (occupations, natural, energy, correlation, *rest) = panels(4 + len(operators), columns=2, height=2.6)
    figure.set_figwidth(10)
    style, lines = styles(solver_name(run.settings) for run in runs), {}
    liveliest = int(np.ptp(runs[0].occupations, axis=0).argmax())
    for index, run in enumerate(runs):
        name = solver_name(run.settings)
        look = {"color": style[name]["color"], "linestyle": DASHES[index % len(DASHES)], "linewidth": 1.1}
        if len(runs) == 1:
            _all_occupations(figure, occupations, run)
        else:
            occupations.plot(run.times, run.occupations[:, liveliest], **look)
            occupations.set(ylabel=rf"occupation $\rho_{{{liveliest},{liveliest}}}$")
        natural.plot(run.times, run.observables["natural_occupations"], **look)
        (lines[_label(run)],) = energy.plot(run.times, run.energy - run.energy[0], **look)
        correlation.plot(run.times, run.correlation_energy, **look)
        for axes, operator in zip(rest, operators, strict=True):
            axes.plot(run.times, run.observables[operator], **look)
            axes.set(ylabel=literal(operator))
    natural.set(ylabel="natural occupations")
    energy.set(ylabel="$E(t) - E(0)$")
    correlation.set(ylabel=r"$E_\mathrm{corr}$")
    for axes in [energy, correlation, *rest][-2:]:
        axes.set(xlabel=TIME_LABEL)
    shared_legend(figure, lines)
    return figure


def _label(run: Run) -> str:
    return solver_name(run.settings) + f" with {run.kernel} (approximate)" * ("approximate" in run.settings)


def _all_occupations(figure: Figure, axes: Axes, run: Run) -> None:
    last = max(1, run.rho.shape[1] - 1)
    scale = ScalarMappable(Normalize(0, last), colormaps["viridis"])
    for orbital, curve in enumerate(run.occupations.T):
        axes.plot(run.times, curve, color=scale.cmap(orbital / last), linewidth=1)
    figure.colorbar(
        scale, cax=axes.inset_axes((1.02, 0, 0.025, 1)), label="orbital $i$", ticks=MaxNLocator(5, integer=True)
    )
    axes.set(ylabel=r"occupation $\rho_{ii}$")


def spectrum_figure(runs: Sequence[Run], name: str) -> Figure:
    figure, (axes,) = panels(1)
    figure.set_figwidth(7)
    style, lines = styles(solver_name(run.settings) for run in runs), {}
    for index, run in enumerate(runs):
        omega, values = run.observables[name].T
        # The grid reaches far beyond the last line.
        visible = np.flatnonzero(np.abs(values) >= 5e-3 * np.abs(values).max())
        margin = (visible[-1] - visible[0]) // 10 + 1
        shown = slice(max(0, visible[0] - margin), visible[-1] + margin)
        colour = style[solver_name(run.settings)]["color"]
        dashes = DASHES[index % len(DASHES)]
        (lines[_label(run)],) = axes.plot(omega[shown], values[shown], dashes, color=colour, linewidth=1.1)
    axes.set(xlabel=r"$\omega$ (a.u.)", ylabel=SPECTRUM_LABELS[name])
    shared_legend(figure, lines)
    return figure
