"""The names of a job's results, after --out or under the next free number, and the tables and plots beside them."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...host.files import require_writable
from ...host.outputs import Outputs, Place, Recogniser, head, is_figure, is_line_table, is_run_table, is_spectrum_table
from ...host.ranks import Team
from ...host.text import write_csv
from ...model.validation import Array
from ...registry.loading import propagators
from ..spectra.lines import COLUMNS, lines_of
from ..spectra.observables import LINES, SPECTRA, kind_and_kick, of_kick
from .run import Run

# These endings are left out of the names of side files. Any other, as in U0.5, is part of the name.
RESULT_SUFFIXES = (".h5", ".hdf5", ".hdf", ".json", "")
SIDE_SUFFIXES = (".png", ".csv")


@dataclass(frozen=True)
class Names:
    stem: Path
    """The path from which the names of the side files are formed."""
    results: list[Path]
    resumed: list[bool]


class NamedOutputs(Outputs):
    def __init__(
        self, out: Path | None, inputs: Sequence[Path | None], team: Team, *, force: bool, resume: bool
    ) -> None:
        super().__init__(inputs, team, force=force, resume=resume)
        self.out = out

    def results(self, name: str, suffix: str, tags: Sequence[str] = ("",), companions: Sequence[str] = ()) -> Names:
        """Claim one result for each tag. Without --out they are numbered, and --resume and --force mean the last."""
        return self.decided_once(
            lambda: self._named(suffix, tags) if self.out else self._numbered(name, suffix, tags, companions)
        )

    def _named(self, suffix: str, tags: Sequence[str]) -> Names:
        assert self.out
        require_writable(self.out)
        if self.out.suffix.lower() in SIDE_SUFFIXES:
            raise InputError(f"--out names the {suffix} file, not a plot or table; those go beside it")
        ending = self.out.suffix if self.out.suffix.lower() in RESULT_SUFFIXES else ""
        stem = self.out.with_suffix("") if ending else self.out
        # With tags, --out is no file's own name, so each gets the usual ending.
        ending = ending or (suffix if any(tags) else "")
        results = [_extended(stem, tag + ending) for tag in tags]
        # Earlier releases put the tag before any ending, or added none.
        for earlier in (
            [self.out.with_stem(self.out.stem + tag) for tag in tags],
            [_extended(stem, tag) for tag in tags],
        ):
            if self.resume and any(map(_is_result, earlier)) and not any(path.exists() for path in results):
                results = earlier
        any_tags = ["", *(f"-{name}" for name in propagators())]
        rivals = (Path(f"{stem}{tag}{other}") for other in RESULT_SUFFIXES if other != ending for tag in any_tags)
        if any(_is_result(rival) for rival in rivals if rival not in results):
            stem = _extended(stem, ending or ".out")
        return Names(stem, results, [self._claim_result(path) for path in results])

    def _numbered(self, name: str, suffix: str, tags: Sequence[str], companions: Sequence[str]) -> Names:
        def stem(number: int) -> Path:
            return Path(f"{name}-{number}" if number > 1 else name)

        def results(number: int) -> list[Path]:
            return [_extended(stem(number), tag + suffix) for tag in tags]

        def all_results(number: int) -> list[Path]:
            return results(number) + [_extended(stem(number), tag + other) for tag in tags for other in companions]

        def files(number: int) -> list[Path]:
            return all_results(number) + [_extended(stem(number), side) for side in SIDE_SUFFIXES]

        def is_free(number: int) -> bool:
            if all(map(self.take, files(number))) and not any(path.exists() for path in files(number)):
                return True
            for path in files(number):
                self.release(path)
            return False

        require_writable(results(1)[0].with_name("any"))
        used = [*takewhile(lambda number: any(path.exists() for path in files(number)), count(1))]
        ours = [number for number in used if any(path.exists() for path in all_results(number))]
        number = ours[-1] if ours and (self.resume or self.force) else next(filter(is_free, count(len(used) + 1)))
        return Names(stem(number), results(number), [self._claim_result(path) for path in results(number)])


def _extended(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def _is_result(path: Path) -> bool:
    start = head(path, 100) if os.path.isfile(path) else b""
    return start.startswith(b"\x89HDF") or b'"negfbench-results"' in start


def side_files(stem: Path, tags: Sequence[str], spectra: Sequence[Sequence[str]]) -> list[tuple[Path, Recogniser]]:
    """Return the files that `write_side_files` writes for these tags and spectra, but for the tables of lines."""
    found: list[tuple[Path, Recogniser]] = []
    for tag, names in zip(tags, spectra, strict=True):
        found += [(_extended(stem, f"{tag}.csv"), is_run_table)]
        found += [(_extended(stem, f"{tag}-{name}.csv"), is_spectrum_table) for name in names]
    plots = ["", *(f"-{name}" for name in SPECTRA if any(name in names for names in spectra))]
    return found + [(_extended(stem, f"{plot}.png"), is_figure) for plot in plots]


def write_side_files(runs: Sequence[Run], stem: Path, tags: Sequence[str], place: Place) -> list[Path]:
    """Write each run's CSV files under its tag, and plots of them all. Return their paths."""
    written = []
    for run, tag in zip(runs, tags, strict=True):
        written += _write_tables(run, _extended(stem, tag), place)
    try:
        # The first import of matplotlib writes its list of fonts.
        from ...harness.results.style import save_figure
        from .figure import run_figure

        written += save_figure(run_figure(runs, "time"), stem, place=place)
        for name in SPECTRA:
            if any(kind_and_kick(each)[0] == name for run in runs for each in run.observables):
                written += save_figure(run_figure(runs, name), _extended(stem, f"-{name}"), place=place)
    except OSError as error:
        # All numbers are on disk, and a full quota should not hide them.
        warnings.warn(
            f"cannot write the plot {error.filename or _extended(stem, '.png')}: {error.strerror}", stacklevel=1
        )
    lines = [(_extended(stem, f"{tag}-lines.csv"), is_line_table) for tag in tags]
    for path, is_ours in side_files(stem, tags, [list(SPECTRA)] * len(tags)) + lines:
        # What was drawn from the run that these have replaced must not pass for theirs.
        if path not in written and is_ours(path):
            path.unlink()
    return written


def _write_tables(run: Run, stem: Path, place: Place) -> list[Path]:
    written, lines = [place(_extended(stem, ".csv"), is_run_table)], []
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
        written.append(place(_extended(stem, f"-{kind}.csv"), is_spectrum_table))
        _write_columns(written[-1], curve)
    if any(kind_and_kick(name)[0] in LINES for name in run.observables):
        # It is not reserved, so that a job which an earlier release took is never refused for it.
        written.append(place(_extended(stem, "-lines.csv"), is_line_table))
        write_csv(written[-1], ["kind", *COLUMNS], lines)
    return written


def _write_columns(path: Path, columns: dict[str, Array]) -> None:
    write_csv(path, list(columns), map(np.ndarray.tolist, np.transpose(list(columns.values()))))
