"""The report, as one self-contained HTML page or as Markdown, and the plots that `bench` saves beside its results."""

import base64
import io
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote

from ..arguments import listed
from ..display import Block, Drawing, Table, as_html, as_markdown, markdown_text
from ..errors import InputError
from ..host.files import atomic_write, user_path
from ..host.outputs import MARKDOWN_MARK, Outputs, Place, is_figure, is_report
from ..host.paths import shortened
from .history.report import cause_tables, history_figures, regressions, step_table
from .history.steps import Step, find_steps
from .history.stored import History, read_history
from .results.file import Results, with_short_paths
from .results.profiles import Profiles
from .results.section import Plot, findings, sections
from .results.tables import (
    Sweeps,
    all_times,
    conditions,
    failure_tables,
    labelled,
    scaling_tables,
    side_by_side,
    timing_tables,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Folders = str | PathLike[str] | Sequence[str | PathLike[str]] | None

FIGURE_FORMATS = ("png", "svg", "pdf")
METHOD = (
    "A cell is one plugin on one workload, of size N or with N_b basis functions. Each was verified at the timed size. "
    "Its time is the best of several processes, and its noise says where another sweep would put it. "
    "Ratios come from turns taken side by side. The limit is set by the fewest flops known at the best rate, or by "
    "the bandwidth."
)
HISTORY_METHOD = (
    "A red step is a regression, and a green ring a gain. A hollow point is carried over, as its code did not change. "
    "A point that took no turns with another commit may have a bar, which is asv's 99 % interval. Times are those that "
    "the machine gave at the first commit, times the ratios since then."
)
FLAME_METHOD = (
    "Each box is a function, as wide as its share of the time, and below it stand those that it calls. Orange is code "
    "that you can tune, blue is BLAS, and grey is another library. Click a box to widen it, and the top one to go back."
)
MARKDOWN_ENDINGS = (".md", ".markdown")


class Picture(NamedTuple):
    name: str
    description: str
    figure: "Figure"


Part = tuple[str, Sequence[Block | Picture] | Table]
"""A heading with what stands below it. A table alone can be sorted."""


def figures(results: Results | Sequence[Results] | None, asv: Folders = None) -> dict[str, "Figure"]:
    """Return the report's matplotlib figures by name. `asv` is a folder of asv results, or a list, for the history.

    `results` are those of one sweep or a list of them, or None for a history alone.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> figure = nb.figures(results)["scaling"]
    >>> figure.savefig("scaling.png")
    """
    history = read_history(*_folders(asv))
    return _by_name(_plots(_sweeps(results))) | history_figures(history, find_steps(history))


def _sweeps(results: Results | Sequence[Results] | None) -> Sweeps:
    if not all(isinstance(each, Results) for each in listed(results)):
        raise InputError("a report takes Results, as `measure` or `load_results` give them, or a list of them")
    return labelled(listed(results))


def _folders(asv: Folders) -> list[Path]:
    return [user_path(each) for each in listed(asv or None)]


def _plots(sweeps: Sweeps) -> dict[Plot, "Figure"]:
    """Return the figures of the sweeps. With several, the same plot of each stands beside the others."""
    if len(sweeps) == 1:
        return next(iter(sweeps.values()))._plots()
    alike = defaultdict(list)
    for index, (label, results) in enumerate(sweeps.items(), 1):
        for plot, figure in results._plots().items():
            alike[plot.name].append(
                (plot._replace(name=f"{plot.name}-{index}", heading=f"{plot.heading}, on {label}"), figure)
            )
    return dict(each for drawn in alike.values() for each in drawn)


def _by_name(plots: Mapping[Plot, "Figure"]) -> dict[str, "Figure"]:
    return {plot.name: figure for plot, figure in plots.items()}


def write_report(
    results: Results | Sequence[Results] | None,
    path: str | PathLike[str],
    *,
    asv: Folders = None,
    figure_folder: str | PathLike[str] | None = None,
    fit_range: tuple[int, int] | None = None,
    force: bool = False,
) -> None:
    """Write one HTML page to `path` that works offline, from a sweep's results, a folder of asv results, or both.

    If `path` ends in .md, it is Markdown, which shows figures only from a `figure_folder`.
    Lists of either show several machines side by side. With `figure_folder`, each figure is also saved as PNG, SVG and
    PDF. `fit_range` chooses the sizes of the fits. An earlier report or figure is replaced, and any other file only
    with `force`.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> nb.write_report(results, path="report.html")
    """
    sweeps, history = _sweeps(results), read_history(*_folders(asv))
    folder = None if figure_folder is None else user_path(figure_folder)
    with Outputs(force=force) as outputs:
        outputs.reserve([(page := user_path(path), is_report)])
        write_page(sweeps, history, find_steps(history), page, outputs, folder, fit_range)


def write_page(
    sweeps: Sweeps,
    history: History,
    steps: Sequence[Step],
    path: Path,
    outputs: Outputs,
    figure_folder: Path | None = None,
    fit_range: tuple[int, int] | None = None,
) -> None:
    """Write the page to a path that `outputs` has reserved. They may refuse the figures, before any is written."""
    from .results.style import save_figure

    if not sweeps and not history.order:
        raise InputError("a report needs results, a folder of asv results, or both")
    sweeps = {label: with_short_paths(results) for label, results in sweeps.items()}
    plots = _plots(sweeps)
    of_history = history_figures(history, steps)
    opening: list[Part] = []
    sections: list[Part] = [(plot.heading, [Picture(plot.name, plot.heading, each)]) for plot, each in plots.items()]
    where = {label: f", on {label}" if len(sweeps) > 1 else "" for label in sweeps}
    if len(sweeps) > 1:
        opening.append(("Machines", side_by_side(sweeps)))
        sections.insert(0, _section(all_times(sweeps)))
    for label, results in sweeps.items():
        opening.append((f"Findings{where[label]}", [*findings(results), f"{conditions(results)}\n{METHOD}"]))
    if history.order:
        opening.append(("Latest regressions", regressions(history, steps)))
        sections.append(
            ("History", [HISTORY_METHOD, *(Picture(name, name, each) for name, each in of_history.items())])
        )
        sections += [("Causes", causes)] if (causes := cause_tables(steps)) else []
        sections += [_section(step_table("All steps", steps))] if steps else []
    for label, results in sweeps.items():
        tables = timing_tables(results) + scaling_tables(results, fit_range) + failure_tables(results)
        sections += [_section(table, where[label]) for table in (*tables, _provenance(results))]
    if figure_folder is not None:
        drawn = _by_name(plots) | of_history
        outputs.reserve([(figure_folder / f"{name}.{kind}", is_figure) for name in drawn for kind in FIGURE_FORMATS])
        for name, figure in drawn.items():
            save_figure(figure, figure_folder / name, FIGURE_FORMATS)
    _write(path, opening, sections, figure_folder)


def write_profiles(profiles: Profiles, path: Path) -> None:
    """Write the tables and flame graphs of a profile to a path that has been reserved."""
    graphs: list[Part] = [(f"Flame graph: {each.workload}", [FLAME_METHOD, each.flame_graph()]) for each in profiles]
    opening: list[Part] = [(f"Profile of {shortened(profiles.candidate)}", profiles._blocks())]
    _write(path, opening + graphs * (not _is_markdown(path)), [])


def _is_markdown(path: Path) -> bool:
    return path.suffix.lower() in MARKDOWN_ENDINGS


def _write(path: Path, opening: Sequence[Part], sections: Sequence[Part], figure_folder: Path | None = None) -> None:
    if _is_markdown(path):
        folder = figure_folder and Path(os.path.relpath(figure_folder, path.parent))
        text = _markdown([*opening, *sections], folder)
    else:
        text = _html(opening, sections)
    with atomic_write(path) as scratch:
        scratch.write_text(text, "utf-8", errors="replace")


def _html(opening: Sequence[Part], sections: Sequence[Part]) -> str:
    def content(part: Sequence[Block | Picture] | Table) -> str:
        if isinstance(part, Table):
            return f"<div>{part.html(sortable=True)}</div>"
        return as_html([Drawing(_image(each)) if isinstance(each, Picture) else each for each in part])

    links = "".join(f'<li><a href="#part-{n}">{escape(title)}</a></li>' for n, (title, _) in enumerate(sections))
    parts = [f"<h2>{escape(title)}</h2>{content(part)}" for title, part in opening]
    parts += [f"<h2>Contents</h2><nav><ol>{links}</ol></nav>"] if sections else []
    parts += [f'<h2 id="part-{n}">{escape(title)}</h2>{content(part)}' for n, (title, part) in enumerate(sections)]
    return Template((files(__package__) / "page.html").read_text("utf-8")).substitute(body="\n".join(parts))


def _markdown(parts: Sequence[Part], figure_folder: Path | None) -> str:
    def shown(each: Block | Picture) -> str:
        if not isinstance(each, Picture):
            return as_markdown([each])
        link = figure_folder and quote(os.fsencode(figure_folder / f"{each.name}.png"))
        return f"![{markdown_text(each.description)}]({link})" if link else ""

    texts = [MARKDOWN_MARK]
    for title, part in parts:
        if isinstance(part, Table):
            texts += [f"## {markdown_text(title)}", part.markdown()]
        # Without its figures, a part would be empty, or speak of what is not there.
        elif figure_folder or not any(isinstance(each, Picture) for each in part):
            texts += [f"## {markdown_text(title)}", *map(shown, part)]
    return "\n\n".join(texts) + "\n"


def _provenance(results: Results) -> Table:
    facts: dict[str, Any] = {"created": results.created, **results.machine, **results.settings}
    facts |= {key: value for key, value in results.software.items() if not isinstance(value, dict | list)}
    facts |= results.software.get("plugins", {})
    for name, build in results.software.get("builds", {}).items():
        facts |= {f"{name}, {key}": value for key, value in build.items()}
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in facts.items()
        if value is not None
    ]
    return Table("Machine and software", ["item", "value"], rows)


def _image(picture: Picture) -> str:
    buffer = io.BytesIO()
    picture.figure.savefig(buffer, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(picture.description)}" src="{source}">'


def _section(table: Table, where: str = "") -> Part:
    return table.title + where, table


def saved_plot_endings() -> list[str]:
    """Return what may follow the name of the results in the names of their plots."""
    saved = [plot.name for section in sections() for plot in section.plots if plot.saved]
    # The very first always leads.
    return ["", *(f"-{name}" for name in dict.fromkeys(saved) if name != saved[0])]


def save_plots(results: Results, stem: Path, place: Place) -> list[Path]:
    from .results.style import save_figure

    drawn, paths = results._plots(only_saved=True), []
    leading = next((plot for plot in drawn if plot.may_lead), None)
    for plot, figure in drawn.items():
        paths += save_figure(
            figure, stem if plot is leading else stem.with_name(f"{stem.name}-{plot.name}"), place=place
        )
    return paths
