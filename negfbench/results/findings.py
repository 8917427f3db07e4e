"""The answer of a sweep in a screenful: who wins where, by how much, and what failed."""

from collections import defaultdict
from typing import Any, Protocol

from ..display import Block, Number, Table, counted, number
from .cells import NOISY, Cell
from .section import Section

MOST_FAILURES = 8


class Sweep(Protocol):
    """What is read of `Results`, which shows itself through this module."""

    machine: dict[str, Any]
    software: dict[str, Any]

    def timings(self) -> list[Cell]: ...

    def _sections(self) -> list[tuple[Section, list[Any]]]: ...


def findings(sweep: Sweep) -> list[Block]:
    tables = [_failures(sweep), *(table for section, cells in sweep._sections() for table in section.findings(cells))]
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
