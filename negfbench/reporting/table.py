"""Tables for the terminal, and CSV."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..running.files import replacing


class Number(NamedTuple):
    """How a value reads, and what it sorts by."""

    text: str
    value: float | None


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str | Number]]

    def numeric_columns(self) -> list[bool]:
        return [any(isinstance(row[i], Number) for row in self.rows) for i in range(len(self.headers))]

    def __str__(self) -> str:
        lines = [list(self.headers), *([_printable(entry) for entry in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths[:-1]] + ["-" * min(widths[-1], 40)])
        aligns = [str.rjust if numeric else str.ljust for numeric in self.numeric_columns()]
        body = [
            "  ".join(align(text, width) for text, width, align in zip(line, widths, aligns, strict=True))
            for line in lines
        ]
        return "\n".join(line.rstrip() for line in [_printable(self.title), *body])


def _printable(entry: str | Number) -> str:
    text = entry.text if isinstance(entry, Number) else entry
    return "".join(character if character.isprintable() else " " for character in text)


def number(value: float | None, template: str = "{}") -> Number:
    return Number("" if value is None else template.format(value), value)


def duration(seconds: float | None) -> Number:
    return _scaled(seconds, [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")])


def memory(size: float | None) -> Number:
    return _scaled(size, [(2**30, "GiB"), (2**20, "MiB"), (2**10, "KiB")])


def _scaled(value: float | None, units: list[tuple[float, str]]) -> Number:
    if not value:
        return number(value, "0")
    scale, unit = next((pair for pair in units if value >= pair[0]), units[-1])
    decimals = min(2, max(0, 2 - math.floor(math.log10(value / scale))))
    return Number(f"{value / scale:.{decimals}f} {unit}", value)


def with_error(value: float, error: float | None) -> Number:
    return Number(f"{value:.2f}" + ("" if error is None else f" ± {error:.2f}"), value)


def write_csv(path: Path, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, headers))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@"):
        return f"'{value}"
    return value
