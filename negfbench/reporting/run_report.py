"""The summary, CSV files and plots of `negfbench run`."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..display import Table, duration
from ..propagating.observables import SPECTRA
from ..propagating.trajectory import Run, solver_name
from .authorship import Place, Recogniser, is_figure, is_run_table, is_spectrum_table
from .csv_file import write_csv


def run_summary(run: Run) -> dict[str, Any]:
    return {
        **run.settings,
        "particle_number": float(run.particle_number[-1]),
        "particle_number_drift": float(np.ptp(run.particle_number)),
        "energy": float(run.energy[-1]),
        "correlation_energy": float(run.correlation_energy[-1]),
        "energy_drift": run.energy_drift,
    }


def summary_table(name: str, runs: Sequence[Run]) -> Table:
    columns = []
    for run in runs:
        facts = run_summary(run)
        columns.append(
            {
                "kernel": (run.kernel or "none")
                + " (auto)" * bool(facts["kernel_selection"])
                + " (approximate)" * ("approximate" in facts),
                "steps": f"{facts['steps_done']} of dt = {facts['dt']:g}",
                "wall time": duration(facts["seconds"]).text,
                "particle number": f"{facts['particle_number']:.10f}",
                "particle number drift": f"{facts['particle_number_drift']:.1e}",
                "final energy": f"{facts['energy']:.10f}",
                "final correlation energy": f"{facts['correlation_energy']:.10f}",
                "energy change (driven)" if facts["driven"] else "energy drift": f"{run.energy_drift:.1e}",
            }
        )
    if any("kernel_error" in run.settings for run in runs):
        for column, run in zip(columns, runs, strict=True):
            column["error of Σ, estimated"] = f"{run.settings.get('kernel_error', 0):.1g}"
    if len(runs) > 1:
        yardstick = runs[-1]
        for column, run in zip(columns, runs, strict=True):
            shared = min(len(run.rho), len(yardstick.rho))
            distance = np.abs(run.rho[:shared] - yardstick.rho[:shared]).max()
            until = f", to t = {run.times[shared - 1]:g} only" * (shared < max(len(each.rho) for each in runs))
            column[f"max Δρ from {solver_name(yardstick.settings)}"] = f"{distance:.1e}" + until
    first = runs[0].settings
    basis = " spin orbitals" * ("spin_orbitals" in first)
    title = f"{name}: N_b = {first['size']}{basis}, {first['interaction']} interaction"
    title += f", N↑ − N↓ = {first['spin']}" if first.get("spin") is not None else ""
    title += f", {first['ranks']} ranks" if first["ranks"] > 1 else ""
    rows = [[item, *(column[item] for column in columns)] for item in columns[0]]
    return Table(title, ["propagator", *(solver_name(run.settings) for run in runs)], rows)


def side_files(stems: Sequence[Path], spectra: Sequence[Sequence[str]], shared: Path) -> list[tuple[Path, Recogniser]]:
    """What `write_run_files` writes for runs with these stems and spectra."""
    found: list[tuple[Path, Recogniser]] = []
    for stem, names in zip(stems, spectra, strict=True):
        found += [(_beside(stem, ".csv"), is_run_table)]
        found += [(_beside(stem, f"-{name}.csv"), is_spectrum_table) for name in names]
    plots = ["", *(f"-{name}" for name in SPECTRA if any(name in names for names in spectra))]
    return found + [(_beside(shared, f"{plot}.png"), is_figure) for plot in plots]


def write_run_files(runs: Sequence[Run], stems: Sequence[Path], shared: Path, place: Place) -> list[Path]:
    """Each run's CSV files at its stem, and plots of them all at the `shared` one."""
    written = [path for run, stem in zip(runs, stems, strict=True) for path in _write_tables(run, stem, place)]
    try:
        # The first import of matplotlib writes its list of fonts.
        from .run_figures import run_figure, spectrum_figure
        from .style import save_figure

        written += save_figure(run_figure(runs), shared, place=place)
        for name in SPECTRA:
            if having := [run for run in runs if name in run.observables]:
                written += save_figure(spectrum_figure(having, name), _beside(shared, f"-{name}"), place=place)
    except OSError as error:
        # All numbers are on disk, and a full quota should not hide them.
        warnings.warn(
            f"cannot write the plot {error.filename or _beside(shared, '.png')}: {error.strerror}", stacklevel=1
        )
    return written


def _write_tables(run: Run, stem: Path, place: Place) -> list[Path]:
    written = [place(_beside(stem, ".csv"), is_run_table)]
    columns = {"time": run.times, "energy": run.energy, "correlation_energy": run.correlation_energy}
    columns["particle_number"] = run.particle_number
    for name, values in run.observables.items():
        if name in SPECTRA:
            written.append(place(_beside(stem, f"-{name}.csv"), is_spectrum_table))
            write_csv(written[-1], ["omega", name], map(np.ndarray.tolist, values))
        elif values.ndim == 2:
            columns |= {f"{name.removesuffix('s')}_{index}": column for index, column in enumerate(values.T)}
        else:
            columns[name] = values
    write_csv(written[0], list(columns), map(np.ndarray.tolist, np.transpose(list(columns.values()))))
    return written


def _beside(stem: Path, ending: str) -> Path:
    return stem.with_name(stem.name + ending)
