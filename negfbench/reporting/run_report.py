"""The summary, CSV files and plots of `negfbench run`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..display import Table, duration
from ..propagating.observables import SPECTRA
from ..propagating.trajectory import Run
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
                "kernel": (run.kernel or "none") + (" (auto)" if facts["kernel_selection"] else ""),
                "steps": f"{facts['steps_done']} of dt = {facts['dt']:g}",
                "wall time": duration(facts["seconds"]).text,
                "particle number": f"{facts['particle_number']:.10f}",
                "particle number drift": f"{facts['particle_number_drift']:.1e}",
                "final energy": f"{facts['energy']:.10f}",
                "final correlation energy": f"{facts['correlation_energy']:.10f}",
                "energy change (driven)" if facts["driven"] else "energy drift": f"{run.energy_drift:.1e}",
            }
        )
    if len(runs) > 1:
        yardstick = runs[-1]
        for column, run in zip(columns, runs, strict=True):
            shared = min(len(run.rho), len(yardstick.rho))
            distance = np.abs(run.rho[:shared] - yardstick.rho[:shared]).max()
            column[f"max Δρ from {yardstick.settings['propagator']}"] = f"{distance:.1e}"
    first = runs[0].settings
    title = f"{name}: N_b = {first['size']}, {first['interaction']} interaction"
    title += f", {first['ranks']} ranks" if first["ranks"] > 1 else ""
    rows = [[item, *(column[item] for column in columns)] for item in columns[0]]
    return Table(title, ["propagator", *(run.settings["propagator"] for run in runs)], rows)


def write_run_files(runs: Sequence[Run], paths: Sequence[Path], stem: Path) -> list[Path]:
    """CSV files beside each run's HDF5 file, and plots of them all at `stem`. Returns every file of the runs."""
    from .run_figures import run_figure, spectrum_figure
    from .style import save_figure

    written = []
    for run, path in zip(runs, paths, strict=True):
        columns = {"time": run.times, "energy": run.energy, "correlation_energy": run.correlation_energy}
        columns["particle_number"] = run.particle_number
        written += [path, path.with_suffix(".csv")]
        for name, values in run.observables.items():
            if name in SPECTRA:
                written.append(path.with_name(f"{path.stem}-{name}.csv"))
                write_csv(written[-1], ["omega", name], values.tolist())
            elif values.ndim == 2:
                columns |= {f"{name.removesuffix('s')}_{index}": column for index, column in enumerate(values.T)}
            else:
                columns[name] = values
        write_csv(path.with_suffix(".csv"), list(columns), np.transpose(list(columns.values())).tolist())
    written += save_figure(run_figure(runs), stem)
    for name in SPECTRA:
        if having := [run for run in runs if name in run.observables]:
            written += save_figure(spectrum_figure(having, name), stem.with_name(f"{stem.name}-{name}"))
    return written
