"""The self-contained HTML report."""

import base64
import io
from html import escape
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

from ..measuring.asv_history import read_history
from ..measuring.results import Results
from ..running.files import replacing, require_writable
from .result_tables import conditions, failure_tables, scaling_tables, timing_tables
from .table import Number, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "svg", "pdf")
HEADINGS = {
    "scaling": "Scaling",
    "speedup": "Speed-up over einsum",
    "limit": "Share of the machine's limit",
    "propagators": "Propagators",
}


def figures(results: Results, asv: str | PathLike[str] | None = None) -> dict[str, "Figure"]:
    """The report's matplotlib figures by name. `asv` is a folder of asv results, for the history."""
    from .result_figures import QUANTITIES, history_figures, propagator_figure, sweep_figure

    drawn = {name: figure for name in QUANTITIES if (figure := sweep_figure(results, name))}
    if figure := propagator_figure(results):
        drawn["propagators"] = figure
    return drawn | (history_figures(read_history(Path(asv))) if asv else {})


def write_report(
    results: Results,
    path: str | PathLike[str],
    *,
    asv: str | PathLike[str] | None = None,
    figure_folder: str | PathLike[str] | None = None,
    fit_range: tuple[int, int] | None = None,
) -> None:
    """Write one HTML page that works offline, and with `figure_folder` each figure as PNG, SVG and PDF."""
    from .style import save_figure

    require_writable(Path(path))
    drawn = figures(results, asv)
    sections = [_table(table) for table in reversed(failure_tables(results)) if table.title != "Skipped"]
    for name, figure in drawn.items():
        heading = HEADINGS.get(name, "History" if name == "history-1" else "")
        sections.append((f"<h2>{escape(heading)}</h2>" if heading else "") + _image(figure, heading or name))
        if figure_folder is not None:
            require_writable(Path(figure_folder, f"{name}.png"))
            save_figure(figure, Path(figure_folder, name), FIGURE_FORMATS)
    tables = timing_tables(results) + scaling_tables(results, fit_range)
    tables += [table for table in failure_tables(results) if table.title == "Skipped"]
    sections += [_table(table) for table in (*tables, _provenance(results))]
    template = Template((files(__package__) / "page.html").read_text("utf-8"))
    page = template.substitute(conditions=escape(conditions(results)), body="\n".join(sections))
    with replacing(Path(path)) as scratch:
        scratch.write_text(page, "utf-8", errors="replace")


def _provenance(results: Results) -> Table:
    facts: dict[str, Any] = {"created": results.created, **results.machine, **results.settings}
    facts |= {key: value for key, value in results.software.items() if not isinstance(value, dict | list)}
    facts |= results.software.get("plugins", {})
    rows = [
        [key, ", ".join(map(str, value)) if isinstance(value, list) else str(value)]
        for key, value in facts.items()
        if value is not None
    ]
    return Table("Machine and software", ["item", "value"], rows)


def _image(figure: "Figure", description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="{source}">'


def _table(table: Table) -> str:
    head = "".join(
        f'<th scope="col" class="{"number" if numeric else "text"}"><button>{escape(header)}</button></th>'
        for header, numeric in zip(table.headers, table.numeric_columns(), strict=True)
    )
    body = "\n".join(f"<tr>{''.join(map(_entry, row))}</tr>" for row in table.rows)
    return (
        f'<h2>{escape(table.title)}</h2><div class="scroll"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def _entry(entry: str | Number) -> str:
    if isinstance(entry, Number):
        value = "" if entry.value is None else f' data-value="{float(entry.value)!r}"'
        return f'<td class="number"{value}>{escape(entry.text)}</td>'
    return f"<td>{escape(entry)}</td>"
