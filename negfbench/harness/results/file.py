"""Measurements as data, and as versioned JSON. docs/formats.md gives the layout."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

from ...display import as_html, as_text
from ...errors import InputError, describe, require_version, unknown_name
from ...host.files import atomic_write, user_path
from ...host.outputs import saving
from ...host.paths import each_text, shortened
from ...host.text import read_json
from .cells import THREADS, Cell, flat_row
from .rankings import Group, KernelCell, groups, ranked_rows, rankings
from .scans import best_settings
from .section import Plot, Section, findings, headline, sections

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "negfbench-results"
FORMAT_VERSION = 2
STATUSES = ("ok", "skipped", "wrong", "error", "crashed", "timeout", "memory")
# Programs reach these lists as attributes, and every file has them but for those of the first release.
RELEASED_LISTS = ("cells", "runs", "solves", "diagrams")


@dataclass(kw_only=True, repr=False)
class Results:
    """A sweep, with all that is needed to judge and repeat it.

    - `settings`: What was asked for, with threads, seed and processes.
    - `machine`: Host, processor and BLAS.
    - `software`: Versions and commits.
    - `limits`: The machine's best rate of matrix products and its bandwidth, per second.
    - `created`: The date and time.
    - `cells`: The timings of kernels, in seconds. `rows` gives them as plain records.
    - `runs`: Those of propagators.
    - `solves`: Those of GF2 solutions.
    - `diagrams`: Those of diagrams, with their errors.
    """

    settings: dict[str, Any]
    machine: dict[str, Any]
    software: dict[str, Any]
    limits: dict[str, float]
    created: str
    cells: list[Any] = field(default_factory=list)
    runs: list[Any] = field(default_factory=list)
    solves: list[Any] = field(default_factory=list)
    diagrams: list[Any] = field(default_factory=list)
    _further: dict[str, list[Any]] = field(default_factory=dict)
    """The lists of any other section, by key."""

    def __repr__(self) -> str:
        return f"<Results: {' '.join(headline(self))}>"

    def __str__(self) -> str:
        return as_text(findings(self))

    def _repr_html_(self) -> str:
        return as_html(findings(self))

    def _lists(self) -> dict[str, list[Cell]]:
        return {key: getattr(self, key) for key in RELEASED_LISTS} | self._further

    def _sections(self) -> list[tuple[Section, list[Any]]]:
        """Return each section that has cells, with those cells."""
        found = [(section, [cell for cell in self.timings() if type(cell) is section.cell]) for section in sections()]
        return [(section, cells) for section, cells in found if cells]

    def timings(self) -> list[Cell]:
        """Return all measurements in one list: of kernels, propagators, GF2 solutions, diagrams and any other work."""
        return [cell for cells in self._lists().values() for cell in cells]

    def update(self, found: Sequence[Cell]) -> None:
        """Add measurements, in place of any earlier ones of the same thing."""
        self._hold({(type(cell), cell.key): cell for cell in [*self.timings(), *found]}.values())

    def _hold(self, cells: Iterable[Cell]) -> None:
        key_of = {section.cell: section.key for section in sections()}
        lists = defaultdict(list)
        for cell in cells:
            lists[key_of[type(cell)]].append(cell)
        for key in RELEASED_LISTS:
            setattr(self, key, lists.pop(key, []))
        self._further = dict(lists)

    def groups(self) -> dict[Group, list[KernelCell]]:
        """Return the cells of kernels that were timed side by side, by interaction or benchmark, size and batch."""
        return groups(self.cells)

    def rankings(self) -> dict[Group, list[KernelCell]]:
        """Return the timed cells of each group, fastest first, and the approximate ones after all exact ones.

        A kernel that is wrong anywhere on an interaction, or on a benchmark of your own, is out.
        """
        return rankings(self.cells)

    def rows(self) -> list[dict[str, Any]]:
        """Return one flat record per cell of a kernel, with its time and all derived figures, for pandas.DataFrame."""
        return self._with_settings(ranked_rows(self.cells))

    def run_rows(self) -> list[dict[str, Any]]:
        """Return one flat record per other cell, such as a timed propagation."""
        return self._with_settings(
            [(each, flat_row(each)) for each in self.timings() if not isinstance(each, KernelCell)]
        )

    def _with_settings(self, rows: Sequence[tuple[Cell, dict[str, Any]]]) -> list[dict[str, Any]]:
        """Add a column for each scanned name. An option that is named like another column has only `option_NAME`."""
        names = dict.fromkeys(name for cell in self.timings() for name in cell.setting)
        return [
            row
            | {f"option_{name}" if name in row else name: cell.setting.get(name) for name in names if name != THREADS}
            | {THREADS: cell.threads or self.settings.get(THREADS)}
            for cell, row in rows
        ]

    def best_settings(self) -> list[dict[str, Any]]:
        """Return the `workload`, `plugin`, `setting` and `seconds` of the best cell of each scan."""
        return best_settings(self.timings())

    def plot(self, name: str | None = None) -> "Figure":
        """Return a matplotlib figure: the one that `bench` saves first, or any that `nb.figures` has, by its name."""
        drawn = self._plots()
        if not drawn:
            raise InputError("nothing was timed, so there is nothing to plot")
        if name is None:
            return drawn[max(drawn, key=lambda plot: plot.may_lead)]
        for plot, figure in drawn.items():
            if plot.name == name:
                return figure
        raise unknown_name("plot", name, [plot.name for plot in drawn])

    def _plots(self, only_saved: bool = False) -> dict[Plot, "Figure"]:
        """Draw the plots of all sections. Of two with one name, the later gets its section's name added."""
        from .scan_figures import scan_figures

        drawn: dict[Plot, Figure] = {}
        for section, cells in self._sections():
            for plot in section.plots:
                if (plot.saved or not only_saved) and (figure := section.draw(plot.name, cells)):
                    if plot.name in [each.name for each in drawn]:
                        name, heading = f"{plot.name}-{section.name}", f"{plot.heading}: {section.name}"
                        plot = plot._replace(name=name, heading=heading)
                    drawn[plot] = figure
        return drawn if only_saved else drawn | scan_figures(self.timings())

    def as_json(self) -> dict[str, Any]:
        """Return what `save` writes but for its shortening of paths, as plain dictionaries and lists."""
        data = asdict(self)
        further = data.pop("_further")
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **data, **further}

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the JSON file `path`, which `load_results` reads back. Only `force` replaces a file."""
        with saving(path, force) as target:
            write_results(self, target)


def write_results(results: Results, path: Path) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(json.dumps(shortened(results.as_json()), indent=1), "utf-8")


def with_short_paths(results: Results) -> Results:
    """Return the results as their file would hold them."""
    return _from_json(shortened(results.as_json()))


def with_names(results: Results, names: Mapping[str, str]) -> Results:
    """Return the results with each text that is a key of `names` replaced by its value."""
    return _from_json(each_text(results.as_json(), lambda text: names.get(text, text)))


def load_results(path: str | PathLike[str]) -> Results:
    """Read the file at `path`, which `negfbench bench` or `Results.save` wrote.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> results.save("results.json")
    >>> nb.load_results(path="results.json").rows()[0]["kernel"]
    'einsum'
    """
    path = user_path(path)
    data = read_json(path)
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path} is not a results file of `negfbench bench`")
    require_version(str(path), data.get("format_version"), FORMAT_VERSION)
    try:
        results = _from_json(data)
        for name, value in {**results.limits, "budget": results.settings.get("budget") or 0}.items():
            if not isinstance(value, int | float):
                raise TypeError(f"{name} cannot be {value!r}")
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {describe(error)}") from None
    return results


def _from_json(data: dict[str, Any]) -> Results:
    keys = dict.fromkeys(section.key for section in sections())
    lists = {key: data[key] if key == RELEASED_LISTS[0] else data.get(key, []) for key in keys}
    results: Results = _record(Results, {key: value for key, value in data.items() if key not in lists})
    results._hold(_cell(key, entry) for key, entries in lists.items() for entry in entries)
    return results


def _cell(key: str, entry: dict[str, Any]) -> Cell:
    (section,) = [each for each in sections() if each.key == key and each.reads(entry)]
    cell: Cell = _record(section.cell, section.upgraded(entry))
    if cell.status not in STATUSES:
        raise ValueError(f"status cannot be {cell.status!r}")
    if cell.ok and not (cell.samples and all(0 < sample < math.inf for sample in cell.samples + cell.yardsticks)):
        raise ValueError(f"{', '.join(cell.key)} has no valid samples")
    if not all(isinstance(value, str | int | float) for value in cell.setting.values()):
        raise ValueError(f"{', '.join(cell.key)} has no valid setting")
    if not (0 < cell.bursts < math.inf and all(0 <= probe < math.inf for probe in cell.probes)):
        raise ValueError(f"{', '.join(cell.key)} has no valid bursts or probes")
    return cell


def _record(kind: type, data: dict[str, Any]) -> Any:
    """Build a dataclass from JSON. Unknown keys are passed over, and the types of known ones are checked."""
    hints = get_type_hints(kind)
    known = {entry.name: data[entry.name] for entry in fields(kind) if entry.name in data}
    for name, value in known.items():
        expected = getattr(hints[name], "__origin__", hints[name])
        # Some JSON tools write every number with a point.
        if isinstance(value, float) and value.is_integer() and not isinstance(0.0, expected):
            known[name] = value = int(value)
        if not isinstance(float(value) if type(value) is int and isinstance(0.0, expected) else value, expected):
            raise TypeError(f"{name} cannot be {value!r}")
    return kind(**known)
