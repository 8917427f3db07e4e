"""Figures of trajectories."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..running.run import Run
from .style import panels

TIME_LABEL = "time (a.u.)"


def run_figure(runs: Sequence[Run]) -> Figure:
    """Occupations and energies against time."""
    (run,) = runs
    figure, (occupations, energies) = panels(2, columns=1, height=2.8)
    figure.set_figwidth(7.5)
    last = max(1, run.rho.shape[1] - 1)
    scale = ScalarMappable(Normalize(0, last), colormaps["viridis"])
    for orbital, curve in enumerate(run.occupations.T):
        occupations.plot(run.times, curve, color=scale.cmap(orbital / last), linewidth=1)
    figure.colorbar(scale, ax=occupations, label="orbital $i$", ticks=MaxNLocator(integer=True))
    occupations.set(ylabel=r"occupation $\rho_{ii}$")
    energies.plot(run.times, run.energy - run.energy[0], label="$E(t) - E(0)$")
    energies.plot(run.times, run.correlation_energy, label=r"$E_\mathrm{corr}$")
    energies.set(xlabel=TIME_LABEL, ylabel="energy (hartree)")
    energies.legend()
    return figure
