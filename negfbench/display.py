"""Tables and numbers, as text for the terminal, as HTML for notebooks and pages, and as Markdown."""

import math
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any, NamedTuple

GAP, LONGEST_RULE = 2, 40
# A column of text is wrapped to no less than this, and a table that is cut repeats so many of its first columns.
NARROWEST_TEXT, KEY_COLUMNS = 14, 3
# An underscore within a word, and an @ or a # after one, mean nothing to Markdown.
MARKDOWN_SIGNS = re.compile(
    r"[\\`*\[\]<>|~$&]|(?<![^\W_])[_@#]|_(?![^\W_])|:(?=//|[\w+-]+:)|(?<=www)\.|^[-+=]|(?<=^\d)[.)](?= )", re.I
)


class Number(NamedTuple):
    """How a value reads, and what it sorts by."""

    text: str
    value: float | None


class Alert(str):
    """Text that stands out on a page, as a regression must."""


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str | Number]]

    def numeric_columns(self) -> list[bool]:
        return [any(isinstance(row[i], Number) for row in self.rows) for i in range(len(self.headers))]

    def __str__(self) -> str:
        return self.text()

    def text(self, width: int | None = None) -> str:
        """Return the table as text. To fit a `width`, its text is wrapped, and then its columns go on further down."""
        lines = [[_printable(entry) for entry in row] for row in (self.headers, *self.rows)]
        columns, numeric = list(zip(*lines, strict=True)), self.numeric_columns()
        widths = [max(map(len, column)) for column in columns]
        least = [
            max(map(len, [*column[1:], column[0][:NARROWEST_TEXT]])) if is_numeric else min(natural, NARROWEST_TEXT)
            for column, natural, is_numeric in zip(columns, widths, numeric, strict=True)
        ]
        parts = []
        for chosen in _column_groups(least, width) if width else [list(range(len(widths)))]:
            fitted = {index: widths[index] for index in chosen}
            while width and _total(fitted.values()) > width and (wide := [i for i in chosen if fitted[i] > least[i]]):
                fitted[max(wide, key=fitted.__getitem__)] -= 1
            head, *body = [_row_lines(line, fitted, numeric) for line in lines]
            rules = ["-" * each for each in fitted.values()]
            rule = (" " * GAP).join([*rules[:-1], rules[-1][:LONGEST_RULE]])
            parts.append("\n".join([*head, rule.rstrip(), *(line for row in body for line in row)]))
        return _wrapped(_printable(self.title), width) + "\n" + "\n\n".join(parts)

    def markdown(self, most_rows: int | None = None) -> str:
        """Return the table as Markdown, without its title."""
        rules = ["--:" if numeric else "---" for numeric in self.numeric_columns()]
        lines = [map(markdown_text, self.headers), rules, *(map(markdown_text, row) for row in self.rows[:most_rows])]
        left_out = len(self.rows) - len(self.rows[:most_rows])
        more = f"\n\n{counted(left_out, 'further row')} left out." if left_out else ""
        return "\n".join(f"| {' | '.join(line)} |" for line in lines) + more

    def html(self, sortable: bool = False) -> str:
        """Return the table as HTML, without its title."""
        template = '<th scope="col" class="{}"><button>{}</button></th>' if sortable else '<th class="{}">{}</th>'
        head = "".join(
            template.format("number" if numeric else "text", escape(header))
            for header, numeric in zip(self.headers, self.numeric_columns(), strict=True)
        )
        body = "\n".join(f"<tr>{''.join(map(_html_entry, row))}</tr>" for row in self.rows)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _total(widths: Iterable[int]) -> int:
    return sum(each + GAP for each in widths) - GAP


def _column_groups(widths: Sequence[int], width: int) -> list[list[int]]:
    """Return the columns in groups that each fit. All begin with the same few, which say what a row is."""
    keys = [index for index in range(min(KEY_COLUMNS, len(widths))) if _total(widths[: index + 1]) <= width // 2]
    groups = [list(keys)]
    for index in range(len(keys), len(widths)):
        if groups[-1] != keys and _total(widths[each] for each in (*groups[-1], index)) > width:
            groups.append(list(keys))
        groups[-1].append(index)
    return groups


def _row_lines(texts: Sequence[str], widths: Mapping[int, int], numeric: Sequence[bool]) -> list[str]:
    cells = [
        [texts[index]] if len(texts[index]) <= width else textwrap.wrap(texts[index], width, break_on_hyphens=False)
        for index, width in widths.items()
    ]
    aligns = [(str.rjust if numeric[index] else str.ljust, width) for index, width in widths.items()]
    return [
        (" " * GAP).join(align(text, width) for text, (align, width) in zip(line, aligns, strict=True)).rstrip()
        for line in zip_longest(*cells, fillvalue="")
    ]


def _wrapped(text: str, width: int | None) -> str:
    """Wrap between words only, so that a path can still be copied."""
    if not width:
        return text
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, text.split("\n")))


@dataclass(frozen=True)
class Drawing:
    """HTML of our own making, which only a page can show."""

    source: str

    def html(self) -> str:
        return self.source


@dataclass(frozen=True)
class Log:
    """What another program wrote. A page folds it away under its title."""

    title: str
    text: str

    def __str__(self) -> str:
        return f"{self.title}\n{self.text}"

    def html(self) -> str:
        return f"<details><summary>{escape(self.title)}</summary><pre>{escape(self.text)}</pre></details>"


Block = str | Table | Log | Drawing


def as_text(blocks: Iterable[object]) -> str:
    """Return the blocks as text. It fits the terminal or COLUMNS, and keeps its long lines whole in a pipe."""
    # Without a terminal, any Python that has imported readline hands this size down, which nobody has asked for.
    is_asked = "COLUMNS" in os.environ and (os.environ["COLUMNS"], os.environ.get("LINES")) != ("80", "24")
    width = shutil.get_terminal_size().columns if is_asked or sys.stdout.isatty() else None

    def part(block: object) -> str:
        if isinstance(block, Table):
            return block.text(width)
        return _wrapped(block, width) if isinstance(block, str) else str(block)

    return "\n\n".join(map(part, blocks))


def as_markdown(blocks: Iterable[Block], most_rows: int | None = None) -> str:
    def part(block: Block) -> str:
        if isinstance(block, Table):
            title = f"**{markdown_text(str(block.title))}**" if block.title else ""
            return f"{title}\n\n{block.markdown(most_rows)}".lstrip()
        if isinstance(block, Log):
            fence = "`" * max(3, 1 + max(map(len, re.findall("`+", block.text)), default=0))
            return f"{markdown_text(block.title)}\n\n{fence}text\n{block.text}\n{fence}"
        if isinstance(block, Drawing):
            return ""
        return "\n\n".join(markdown_text(type(block)(line)) for line in block.split("\n"))

    return "\n\n".join(filter(None, map(part, blocks)))


def markdown_text(entry: str | Number) -> str:
    """Return text so that Markdown shows it as it is."""
    text = MARKDOWN_SIGNS.sub(r"\\\g<0>", _printable(entry).strip())
    return f"**{text}**" if isinstance(entry, Alert) and text else text


def as_html(blocks: Iterable[Block]) -> str:
    def paragraph(text: str) -> str:
        return f"<p{_class_of(text)}>" + escape(text).replace("\n", "<br>") + "</p>"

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
    return f"<td{_class_of(entry)}>{escape(entry)}</td>"


def _class_of(text: str) -> str:
    return ' class="alert"' if isinstance(text, Alert) else ""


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
