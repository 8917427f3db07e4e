"""The CSV files and plots beside the results of a job."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..host.outputs import Recogniser
from ..model.validation import Array
from ..propagating.lines import COLUMNS, lines_of
from ..propagating.observables import LINES, SPECTRA, kind_and_kick, of_kick
from ..propagating.run import Run
from ..reporting.authorship import Place, is_figure, is_line_table, is_run_table, is_spectrum_table
from ..reporting.csv_file import write_csv


def side_files(stem: Path, tags: Sequence[str], spectra: Sequence[Sequence[str]]) -> list[tuple[Path, Recogniser]]:
    """What `write_side_files` writes for runs with these tags and spectra, but for their lines."""
    found: list[tuple[Path, Recogniser]] = []
    for tag, names in zip(tags, spectra, strict=True):
        found += [(_beside(stem, f"{tag}.csv"), is_run_table)]
        found += [(_beside(stem, f"{tag}-{name}.csv"), is_spectrum_table) for name in names]
    plots = ["", *(f"-{name}" for name in SPECTRA if any(name in names for names in spectra))]
    return found + [(_beside(stem, f"{plot}.png"), is_figure) for plot in plots]


def write_side_files(runs: Sequence[Run], stem: Path, tags: Sequence[str], place: Place) -> list[Path]:
    """Each run's CSV files under its tag, and plots of them all."""
    written = []
    for run, tag in zip(runs, tags, strict=True):
        written += _write_tables(run, _beside(stem, tag), place)
    try:
        # The first import of matplotlib writes its list of fonts.
        from ..propagating.run_figure import run_figure
        from ..reporting.style import save_figure

        written += save_figure(run_figure(runs, "time"), stem, place=place)
        for name in SPECTRA:
            if any(kind_and_kick(each)[0] == name for run in runs for each in run.observables):
                written += save_figure(run_figure(runs, name), _beside(stem, f"-{name}"), place=place)
    except OSError as error:
        # All numbers are on disk, and a full quota should not hide them.
        warnings.warn(
            f"cannot write the plot {error.filename or _beside(stem, '.png')}: {error.strerror}", stacklevel=1
        )
    lines = [(_beside(stem, f"{tag}-lines.csv"), is_line_table) for tag in tags]
    for path, is_ours in side_files(stem, tags, [list(SPECTRA)] * len(tags)) + lines:
        # What was drawn from the run that these have replaced must not pass for theirs.
        if path not in written and is_ours(path):
            path.unlink()
    return written


def _write_tables(run: Run, stem: Path, place: Place) -> list[Path]:
    written, lines = [place(_beside(stem, ".csv"), is_run_table)], []
    columns = {"time": run.times, "energy": run.energy, "correlation_energy": run.correlation_energy}
    columns["particle_number"] = run.particle_number
    curves: dict[str, dict[str, Array]] = {}
    for name, values in run.observables.items():
        kind, kick = kind_and_kick(name)
        if kind in SPECTRA:
            curves.setdefault(kind, {"omega": values[:, 0]})[name] = values[:, 1]
        elif kind in LINES:
            lines += [[of_kick(kind.removesuffix("_lines"), kick), *line] for line in lines_of(values)]
        elif values.ndim == 2:
            columns |= {f"{name.removesuffix('s')}_{index}": column for index, column in enumerate(values.T)}
        else:
            columns[name] = values
    _write_columns(written[0], columns)
    for kind, curve in curves.items():
        written.append(place(_beside(stem, f"-{kind}.csv"), is_spectrum_table))
        _write_columns(written[-1], curve)
    if any(kind_and_kick(name)[0] in LINES for name in run.observables):
        # It is not reserved, so that a job which an earlier release took is never refused for it.
        written.append(place(_beside(stem, "-lines.csv"), is_line_table))
        write_csv(written[-1], ["kind", *COLUMNS], lines)
    return written


def _write_columns(path: Path, columns: dict[str, Array]) -> None:
    write_csv(path, list(columns), map(np.ndarray.tolist, np.transpose(list(columns.values()))))


def _beside(stem: Path, ending: str) -> Path:
    return stem.with_name(stem.name + ending)
