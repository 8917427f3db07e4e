"""The answer of `versus`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..display import Block, Shown, Table, counted, duration, number
from .verdict import Judged


@dataclass(frozen=True, kw_only=True)
class Ratio(Judged):
    """The result on one workload."""

    workload: str
    old_seconds: float | None
    new_seconds: float | None
    """The old time times the ratio."""
    pairs: int
    old_error: float | None = None
    new_error: float | None = None
    """For a kernel that is approximate."""


class Ratios(Shown, list[Ratio]):
    """One `Ratio` per workload."""

    def __init__(
        self,
        ratios: Sequence[Ratio],
        old: str,
        new: str,
        threshold: float,
        confidence: float,
        per: str,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(ratios)
        self.old, self.new, self.threshold, self.confidence, self._per = old, new, threshold, confidence, per
        self.notes = list(notes)
        """What the files that the two sides loaded say about the comparison."""

    @property
    def decides(self) -> bool:
        """Whether NEW was timed against OLD, or has failed, on any workload."""
        return any(each.ratio or each.regression for each in self)

    @property
    def ok(self) -> bool:
        return self.decides and not any(each.regression for each in self)

    def _blocks(self, verbose: bool = False) -> list[Block]:
        verdicts = [each.verdict for each in sorted(self, key=lambda each: not each.regression)]
        tally = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in dict.fromkeys(verdicts))
        answer = f"{self.new} against {self.old}: "
        answer += f"{verdicts[0]}." if len(self) == 1 else f"{tally} of {counted(len(self), 'workload')}."
        with_errors = any(each.old_error is not None or each.new_error is not None for each in self)
        if with_errors:
            answer += " An approximation takes part: see its error."
        headers = ["workload", "old", "new", *(["old error", "new error"] if with_errors else []), "pairs"]
        headers += ["new / old", f"{100 * self.confidence:.4g} %", "verdict"]
        rows = []
        for each in self:
            errors = [number(error, "{:.1e}") for error in (each.old_error, each.new_error)] if with_errors else []
            times = [duration(each.old_seconds), duration(each.new_seconds)]
            rows.append([each.workload, *times, *errors, number(each.pairs), *each._columns()])
        table = Table(f"Time per {self._per}. A change counts from {100 * self.threshold:.3g} %.", headers, rows)
        hint = ["For a surer answer, give it more time, or a quieter machine."] if "unsure" in verdicts else []
        return [answer, *self.notes, table, *hint]
