"""Kernels of one benchmark, ranked on each workload, with what the approximate ones gain and pay."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from ...host.devices import CPU
from .cells import Cell, flat_row

Group = tuple[str, int, int]
"""Subject, size and batch length: the cells that are timed side by side."""


@dataclass(frozen=True, kw_only=True)
class KernelCell(Cell):
    """One kernel on one workload. Its samples are seconds per result, of which a call gives `batch`."""

    benchmark: str
    kernel: str
    size: int
    batch: int = 1
    setup_seconds: float | None = None
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    leaked_bytes: int = 0
    """The bytes that each call leaks."""
    flops: float | None = None
    limit_seconds: float | None = None
    """The longer of the time of its fewest flops and `streaming_seconds`."""
    streaming_seconds: float | None = None
    """The time that it takes to read its inputs and write its result."""
    transfer_seconds: float | None = None
    """The time that it takes to copy its inputs to its device and its result back, which the samples leave out."""
    device_flops_per_second: float | None = None
    """The best rate of matrix products on its accelerator, on which its limit then rests."""
    approximate: bool = False
    """Whether the kernel promises less than its benchmark asks. Its `error` is then that of the whole result."""
    handed_on: bool = False
    """Whether another kernel did the work, so that the time is not its own."""
    options: dict[str, Any] = field(default_factory=dict)

    baseline: ClassVar[str | None] = None
    """The kernel that speed-ups are over. With None, it is the first one of the sweep that is exact."""

    @property
    def subject(self) -> str:
        """The subject of its ranking. A kernel that is wrong on it at any size is not ranked on it."""
        return self.benchmark

    @property
    def candidate(self) -> str:
        return self.kernel

    @property
    def series_title(self) -> str:
        return self.subject

    @property
    def extent(self) -> int:
        return self.size

    @property
    def group(self) -> Group:
        return self.subject, self.size, self.batch

    @property
    def competes(self) -> bool:
        """Whether it may win among the exact kernels."""
        return not (self.approximate or self.handed_on)

    @property
    def call_seconds(self) -> float:
        return self.seconds * self.batch

    @property
    def seconds_with_copies(self) -> float:
        return self.seconds + (self.transfer_seconds or 0.0)

    @property
    def stated_error(self) -> float | None:
        return self.error if self.approximate else None

    def with_limit_times(self, factor: float) -> Self:
        if not self.limit_seconds or self.device != CPU:
            return self
        return replace(self, limit_seconds=max(self.limit_seconds * factor, self.streaming_seconds or 0))


def groups(cells: Sequence[KernelCell]) -> dict[Group, list[KernelCell]]:
    grouped = defaultdict(list)
    for cell in cells:
        grouped[cell.group].append(cell)
    return dict(grouped)


def rankings(cells: Sequence[KernelCell]) -> dict[Group, list[KernelCell]]:
    """Return the timed cells of each group, fastest first, and the approximate ones after all exact ones."""
    wrong = {(cell.kernel, cell.subject) for cell in cells if cell.status == "wrong"}
    ranked = {}
    for group, members in groups(cells).items():
        right = [cell for cell in members if cell.ok and (cell.kernel, cell.subject) not in wrong]
        ranked[group] = sorted(right, key=lambda cell: (cell.approximate, cell.handed_on, cell.seconds))
    return ranked


def baseline_of(cells: Sequence[KernelCell]) -> str | None:
    """Return the kernel that speed-ups are over, given the cells of one benchmark."""
    wrong = {cell.kernel for cell in cells if cell.status == "wrong"}
    exact = (cell.kernel for cell in cells if cell.ok and cell.competes and cell.kernel not in wrong)
    return cells[0].baseline or next(exact, None)


def by_benchmark(cells: Sequence[KernelCell]) -> list[list[KernelCell]]:
    names = dict.fromkeys(cell.benchmark for cell in cells)
    return [[cell for cell in cells if cell.benchmark == name] for name in names]


def ranked_rows(cells: Sequence[KernelCell]) -> list[tuple[KernelCell, dict[str, Any]]]:
    """Return each cell with one flat record of its time and all derived figures."""
    rows = []
    for own in by_benchmark(cells):
        ranking, baseline_name = rankings(own), baseline_of(own)
        for group, members in groups(own).items():
            timed = sorted((cell for cell in members if cell.ok), key=lambda cell: (cell.approximate, cell.seconds))
            baseline = next((cell for cell in timed if cell.kernel == baseline_name), None)
            for cell in timed + [cell for cell in members if not cell.ok]:
                rank = ranking[group].index(cell) + 1 if cell in ranking[group] and cell.competes else None
                over = cell.over(ranking[group][0]) if rank and rank > 1 else (None, None, None)
                place = dict(
                    zip(("rank", "over_fastest", "over_fastest_low", "over_fastest_high"), (rank, *over), strict=True)
                )
                options = {f"option_{name}": value for name, value in cell.options.items()}
                rows.append((cell, flat_row(cell) | place | _derived(cell, baseline) | options))
    return rows


def _derived(cell: KernelCell, baseline: KernelCell | None) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(("speedup", "gflops", "share_of_limit", "repaid_after"))
    if not cell.ok:
        return row
    if cell.flops:
        row["gflops"] = cell.flops / cell.seconds / 1e9
    if cell.limit_seconds:
        row["share_of_limit"] = cell.limit_seconds / cell.seconds
    if baseline:
        row["speedup"] = baseline.seconds / cell.seconds
        if cell.seconds < baseline.seconds:
            extra = _preparation_seconds(cell) - _preparation_seconds(baseline)
            row["repaid_after"] = max(0, math.ceil(extra / (baseline.seconds - cell.seconds) / cell.batch))
    return row


def _preparation_seconds(cell: KernelCell) -> float:
    return (cell.setup_seconds or 0) + (cell.compile_seconds or 0)


@dataclass(frozen=True)
class TradeOff:
    cell: KernelCell
    gain: float | None
    """The time of the fastest exact kernel over this one's."""
    best: bool
    """Whether no other kernel is both as fast and as accurate."""


def trade_offs(ranked: list[KernelCell]) -> list[TradeOff]:
    """Return the trade-off of each approximate kernel among the cells of one workload."""
    exact = min((cell.seconds for cell in ranked if cell.competes), default=None)

    def beats(other: KernelCell, cell: KernelCell) -> bool:
        return other is not cell and other.seconds <= cell.seconds and (other.error or 0) <= (cell.error or 0)

    # An error as large as the result itself is no result, and a kernel that hands its work on is not the one that wins.
    usable = [cell for cell in ranked if (cell.error or 0) < 1 and not cell.handed_on]
    return [
        TradeOff(cell, exact and exact / cell.seconds, cell in usable and not any(beats(o, cell) for o in usable))
        for cell in ranked
        if cell.approximate
    ]
