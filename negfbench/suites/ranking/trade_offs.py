"""What approximate kernels gain in time, and what they pay for it."""

from dataclasses import dataclass

from ...results.rankings import KernelCell


@dataclass(frozen=True)
class TradeOff:
    cell: KernelCell
    gain: float | None
    """The time of the fastest exact kernel over this one's."""
    best: bool
    """Whether no other kernel is both as fast and as accurate."""


def trade_offs(ranked: list[KernelCell]) -> list[TradeOff]:
    """For the approximate ones among the cells of one workload."""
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
