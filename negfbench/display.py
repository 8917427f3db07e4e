"""Tables and numbers, as text for the terminal and as HTML for notebooks and the report."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple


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

    def html(self, sortable: bool = False) -> str:
        """Return the table as HTML, without its title."""
        template = '<th scope="col" class="{}"><button>{}</button></th>' if sortable else '<th class="{}">{}</th>'
        head = "".join(
            template.format("number" if numeric else "text", escape(header))
            for header, numeric in zip(self.headers, self.numeric_columns(), strict=True)
        )
        body = "\n".join(f"<tr>{''.join(map(_html_entry, row))}</tr>" for row in self.rows)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Log:
    """What another program wrote. A page folds it away under its title."""

    title: str
    text: str

    def __str__(self) -> str:
        return f"{self.title}\n{self.text}"

    def html(self) -> str:
        return f"<details><summary>{escape(self.title)}</summary><pre>{escape(self.text)}</pre></details>"


Block = str | Table | Log


def as_text(blocks: Iterable[object]) -> str:
    return "\n\n".join(map(str, blocks))


def as_html(blocks: Iterable[Block]) -> str:
    def paragraph(text: str) -> str:
        return "<p>" + escape(text).replace("\n", "<br>") + "</p>"

    def part(block: Block) -> str:
        if isinstance(block, Table):
            return paragraph(block.title) + block.html()
        return paragraph(block) if isinstance(block, str) else block.html()

    # A notebook would read the text between two dollar signs as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(map(part, blocks)) + "</div>"


class Shown:
    """A base for results that read in a console or notebook as they do on the command line."""

    def _blocks(self, verbose: bool = False) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _html_entry(entry: str | Number) -> str:
    if isinstance(entry, Number):
        value = "" if entry.value is None else f' data-value="{float(entry.value)!r}"'
        return f'<td class="number"{value}>{escape(entry.text)}</td>'
    return f"<td>{escape(entry)}</td>"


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


def with_error(value: float, error: float | None, noisy: bool = False) -> Number:
    text = f"{value:.2f}" if error is None else f"{value:.2f} ± {error:.2f}"
    return Number(f"noisy: {text}" if noisy else text, value)
