"""How each kind of cell is stored and shown, and the answer of a sweep in a screenful."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ...display import Block, Number, Table, counted, duration, number
from .cells import NOISY, UNAVAILABLE, Cell
from .scans import scan_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_FAILURES = 8


class Curves(NamedTuple):
    """Cells that differ only in their extent, by candidate and then by extent."""

    title: str
    by_candidate: Mapping[str, Mapping[int, Cell]]
    against_size: bool = True


class Plot(NamedTuple):
    name: str
    heading: str
    saved: bool = True
    """Whether `bench` saves it beside the results. All are in the report."""
    may_lead: bool = False
    """The first such plot of a sweep is saved under the bare name of the results."""


class Section:
    name: str
    key: str
    """The key of its list in the results file."""
    cell: type[Cell]
    position: int = 100
    """Sections are shown in this order."""
    plots: Sequence[Plot] = ()
    colours: Mapping[str, int] = MappingProxyType({})
    """The colour numbers of the names that keep their colour from one report to the next."""
    history: Mapping[str, str] = MappingProxyType({})
    """The subject of each history, by the name of its asv benchmark, in which * stands for any text."""

    def reads(self, entry: Mapping[str, Any]) -> bool:
        """Tell whether an entry of its list in the results file belongs to this section."""
        return True

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Return the entry with the keys that an earlier release did not write."""
        return entry

    def headline(self, cells: Sequence[Any]) -> list[str]:
        """Return sentences that say who wins."""
        return []

    def findings(self, cells: Sequence[Any]) -> list[Table]:
        """Return the tables that `bench` prints."""
        return []

    def tables(self, cells: Sequence[Any]) -> list[Table]:
        """Return the full tables, for the report and --verbose."""
        return []

    def curves(self, cells: Sequence[Any]) -> list[Curves]:
        """Return the curves from which exponents and crossings are found."""
        return []

    def draw(self, plot: str, cells: Sequence[Any]) -> "Figure | None":
        """Draw one of its `plots`, or return None if there is nothing to draw."""
        return None


SECTIONS: list[Section] = []
"""The sections of our suites, which `negfbench.suites.choosing` adds."""


def sections() -> list[Section]:
    return sorted(SECTIONS, key=lambda section: section.position)


def winner_columns(ranked: Sequence[Cell]) -> list[str | Number]:
    """Return the first cell's name, time and interval."""
    if not ranked:
        return ["", number(None), number(None)]
    return [ranked[0].candidate, duration(ranked[0].seconds), number(ranked[0].spread, "±{:.0%}")]


def with_own_column(cells: Sequence[Cell]) -> list[str]:
    """Return the candidates that get a column in a table of winners. The settings of a scan have their own tables."""
    return list(dict.fromkeys(cell.candidate for cell in cells if not cell.setting))


def behind_winner(cell: Cell | None, ranked: Sequence[Cell]) -> Number:
    """Return a cell's time over the first one's, with its interval."""
    if cell is None:
        return Number("", None)
    if cell not in ranked:
        return Number("-" if cell.status == "skipped" or cell.reason else "FAILED", None)
    if cell is ranked[0]:
        return Number("1", 1.0)
    over = cell.over(ranked[0])
    text = f"{over.ratio:.2f}" if over.ratio < 10 else f"{over.ratio:.0f}"
    text += f" ±{over.spread:.0%}" if over.spread < 1 else " ±?"
    return Number(f"~{text}" if cell.is_within_noise_of(ranked[0]) else text, over.ratio)


class Sweep(Protocol):
    """What is read of `Results`, which shows itself through this module."""

    machine: dict[str, Any]
    software: dict[str, Any]

    def timings(self) -> list[Cell]: ...

    def _sections(self) -> list[tuple[Section, list[Any]]]: ...


def findings(sweep: Sweep) -> list[Block]:
    tables = [_failures(sweep), *scan_tables(sweep.timings())]
    tables += [table for section, cells in sweep._sections() for table in section.findings(cells)]
    return ["\n".join(headline(sweep)), *(table for table in tables if table.rows)]


def headline(sweep: Sweep) -> list[str]:
    sentences = [sentence for section, cells in sweep._sections() for sentence in section.headline(cells)]
    cells = sweep.timings()
    timed, failed = [cell for cell in cells if cell.ok], sum(cell.failed for cell in cells)
    tally = f"{counted(len(timed), 'cell')} verified and timed"
    if noisy := sum(cell.spread > NOISY for cell in timed):
        tally += f" ({noisy} with over {100 * NOISY:.0f} % of noise)"
    if sweep.machine.get("blas_is_narrow"):
        sentences.append(
            "BLAS ran narrower code than this processor has, which slows the kernels that call it; "
            "is OPENBLAS_CORETYPE set?"
        )
    if sweep.machine.get("allocator") == "mixed":
        sentences.append("This sweep was resumed under another allocator policy; time it afresh before you rank by it.")
    sentences += dict.fromkeys(
        f"{each.candidate} is skipped: {each.detail}." for each in cells if each.reason == UNAVAILABLE
    )
    sentences += sweep.software.get("notes", [])
    return [*sentences, f"{tally}, {len(cells) - len(timed) - failed} skipped, {failed or 'none'} failed."]


def _failures(sweep: Sweep) -> Table:
    grouped = defaultdict(list)
    for cell in sweep.timings():
        if cell.failed:
            grouped[cell.candidate, cell.status].append(cell)
    rows: list[list[str | Number]] = [
        [name, status, number(len(cells)), cells[0].key[1], cells[0].detail]
        for (name, status), cells in grouped.items()
    ]
    rows += [["", "not loaded", number(None), "", str(cause)] for cause in sweep.software.get("load_errors", [])]
    more = f", the first {MOST_FAILURES} of {len(rows)}" if len(rows) > MOST_FAILURES else ""
    return Table(f"Failures{more}", ["plugin", "status", "cells", "first on", "cause"], rows[:MOST_FAILURES])
