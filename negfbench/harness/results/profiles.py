"""Where a call's time goes, and which functions have changed it, as records, tables and a flame graph."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import NamedTuple

from ...display import Block, Drawing, Number, Shown, Table, duration, number

MOST_SHOWN, LEAST_SHOWN = 12, 0.005
MOST_SHOWN_CAUSES = 5
# A change is told from the scatter of the samples if it is so many standard errors.
CLEAR = 2.5
NARROWEST = 0.002
DEEPEST = 60


class Frame(NamedTuple):
    name: str
    file: str
    library: str = ""
    """The library that has compiled it from Python. In a flame graph, it is the one that it belongs to."""


Stacks = Counter[tuple[Frame, ...]]
"""How often each stack was seen. A stack starts with its outermost frame."""


@dataclass(frozen=True, kw_only=True)
class Function:
    name: str
    where: str
    """Its file, or its library."""
    share: float
    seconds: float
    """Its part of one call."""
    within: str
    """The function of a common library in which it spends most of that, if any."""


@dataclass(frozen=True, kw_only=True)
class Cause:
    """The change of one function's time, in seconds per call."""

    name: str
    where: str
    change: float
    error: float
    """The standard error of the change that the number of samples leaves."""
    old_seconds: float
    new_seconds: float

    @property
    def is_clear(self) -> bool:
        return abs(self.change) > CLEAR * self.error

    def undone(self) -> "Cause":
        return replace(self, change=-self.change, old_seconds=self.new_seconds, new_seconds=self.old_seconds)

    def __str__(self) -> str:
        return f"{'' if self.is_clear else 'perhaps '}{self.name} {_signed(self.change).text}"


def _signed(seconds: float) -> Number:
    return Number(("+" if seconds >= 0 else "-") + duration(abs(seconds)).text, seconds)


def leading_causes(causes: Sequence[Cause]) -> str:
    """Return the first cause in words, with any other that is clear and at least a fifth as large."""
    further = [each for each in causes[1:3] if each.is_clear and abs(each.change) > abs(causes[0].change) / 5]
    return ", ".join(map(str, [*causes[:1], *further]))


def cause_table(workload: str, causes: Sequence[Cause]) -> Table:
    rows: list[list[str | Number]] = []
    for cause in causes[:MOST_SHOWN_CAUSES]:
        change = _signed(cause.change)
        change = change if cause.is_clear else change._replace(text=f"~{change.text}")
        noise = duration(CLEAR * cause.error)
        times = [
            duration(cause.old_seconds),
            duration(cause.new_seconds),
            change,
            noise._replace(text=f"±{noise.text}"),
        ]
        rows.append([cause.name, cause.where, *times])
    title = f"The functions whose time per call changed most, on {workload} (~ within the noise)"
    return Table(title, ["function", "in", "old", "new", "change", "noise"], rows)


@dataclass(frozen=True, kw_only=True)
class Profile:
    workload: str
    seconds: float
    """The time of one call, without the sampler."""
    samples: int
    functions: list[Function]
    stacks: Stacks = field(repr=False)

    def table(self) -> Table:
        shown = [each for each in self.functions[:MOST_SHOWN] if each.share >= LEAST_SHOWN]
        rows: list[list[str | Number]] = [
            [number(each.share, "{:.1%}"), duration(each.seconds), each.name, each.where, each.within] for each in shown
        ]
        if rest := self.functions[len(shown) :]:
            share = sum(each.share for each in rest)
            rows.append([number(share, "{:.1%}"), duration(share * self.seconds), f"{len(rest)} more", "", ""])
        title = f"{self.workload}: {duration(self.seconds).text} per call, from {self.samples} samples"
        return Table(title, ["share", "per call", "function", "in", "of which"], rows)

    def flame_graph(self) -> Drawing:
        return Drawing(f'<div class="flames">{_flames(self.stacks, 0, self.stacks.total())}</div>')


def _flames(stacks: Stacks, depth: int, total: int) -> str:
    """Return a box for each function at this depth, as wide as its share, with those that it calls below it."""
    children: dict[Frame, Stacks] = defaultdict(Counter)
    for stack, count in stacks.items():
        if len(stack) > depth:
            children[stack[depth]][stack] = count
    boxes = []
    for frame, own in sorted(children.items(), key=lambda item: -item[1].total()):
        if own.total() >= NARROWEST * total and depth < DEEPEST:
            kind = "blas" if frame.library == "BLAS" else "library" if frame.library else "own"
            hint = escape(f"{frame.name} in {frame.file or frame.library}: {own.total() / total:.1%}")
            button = f'<button class="{kind}" title="{hint}">{escape(frame.name)}</button>'
            below = _flames(own, depth + 1, total)
            boxes.append(f'<div style="width:{own.total() / stacks.total():.3%}">{button}<div>{below}</div></div>')
    return "".join(boxes)


class Profiles(Shown, list[Profile]):
    """One `Profile` per workload."""

    def __init__(self, profiles: Sequence[Profile], candidate: str, notes: Sequence[str] = ()) -> None:
        super().__init__(profiles)
        self.candidate, self.notes = candidate, list(notes)

    @property
    def functions(self) -> list[Function]:
        """The functions of the first workload, the largest first."""
        return self[0].functions

    def _blocks(self, verbose: bool = False) -> list[Block]:
        first, where = self.functions[0], f" on {self[0].workload}" if len(self) > 1 else ""
        answer = f"{self.candidate} spends {first.share:.0%} of its time in {first.name}{where}."
        return [answer, *self.notes, *(each.table() for each in self)]
