"""The one rule by which a ratio of times becomes a verdict, for `versus`, `compare` and asv's history."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

from ...display import Alert, Block, Number, Shown, Table, counted, duration, number
from ...host.devices import CPU
from .profiles import Cause, cause_table, leading_causes

# A disturbed core can more than double a forecast. Only beyond this is a longer one the code's doing.
FORECAST_NOISE = 2.5
CHANGES = ("slower", "faster")


@dataclass(frozen=True, kw_only=True)
class Judged:
    """New time over old. The figures are rounded as they are printed, and the verdict is drawn from those."""

    ratio: float | None = None
    low: float | None = None
    high: float | None = None
    verdict: str
    """One of slower, faster, same and unsure; or what became of a side that has no time."""
    detail: str = ""

    @property
    def regression(self) -> bool:
        return self.verdict in ("slower", "lost", "wrong", "error", "crashed", "timeout", "memory")

    def _columns(self) -> list[str | Number]:
        verdict = self.verdict.upper() if self.regression else self.verdict
        if self.detail:
            verdict += f": {self.detail}"
        verdict = Alert(verdict) if self.regression else verdict
        if self.ratio is None:
            return [Number("", None), "", verdict]
        return [Number(_text(self.ratio), self.ratio), f"{_text(self.low)} to {_text(self.high)}", verdict]


def _rounded(ratio: float) -> float:
    return round(ratio, 3) if ratio >= 0.1 else float(f"{ratio:.3g}")


def _text(ratio: float | None) -> str:
    return f"{ratio:.3f}" if ratio and ratio >= 0.1 else f"{ratio:.3g}"


def judge(ratio: float, low: float, high: float, threshold: float, margin: float = 0.0) -> Judged:
    """Judge a ratio: slower if it is over 1 + threshold and its interval over 1 + margin, and faster likewise.

    It is the same only if the whole interval is within the threshold. All else is unsure.
    """
    ratio, low, high = map(_rounded, (ratio, low, high))
    if ratio > 1 + threshold and low > 1 + margin:
        verdict = "slower"
    elif ratio < 1 / (1 + threshold) and high < 1 / (1 + margin):
        verdict = "faster"
    else:
        verdict = "same" if 1 / (1 + threshold) <= low and high <= 1 + threshold else "unsure"
    return Judged(ratio=ratio, low=low, high=high, verdict=verdict)


def judge_skip(old_forecast: float | None, new_forecast: float | None, cause: str) -> Judged:
    """Judge what had a time and is now skipped. Near the budget, that can happen to unchanged code."""
    if new_forecast is None:
        return Judged(verdict="lost", detail=f"now skipped; {cause}")
    borderline = old_forecast is not None and new_forecast < FORECAST_NOISE * old_forecast
    return Judged(verdict="unsure" if borderline else "slower", detail=f"now skipped; {cause}")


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
    """The error of a kernel that is approximate."""
    old_device: str = CPU
    new_device: str = CPU
    old_library: str = ""
    new_library: str = ""
    old_transfer_seconds: float | None = None
    new_transfer_seconds: float | None = None
    """The copies to a kernel's device and back, which its time leaves out."""
    causes: Sequence[Cause] = ()
    """The functions whose time changed most, if it was profiled."""

    @property
    def weight(self) -> tuple[bool, float]:
        """What orders the workloads from the least to the most telling."""
        return self.regression, abs(math.log(self.ratio or 1))

    @property
    def ratio_with_copies(self) -> float | None:
        if not (self.old_seconds and self.new_seconds and (self.old_transfer_seconds or self.new_transfer_seconds)):
            return None
        old, new = self.old_transfer_seconds or 0.0, self.new_transfer_seconds or 0.0
        return (self.new_seconds + new) / (self.old_seconds + old)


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

    @property
    def causes(self) -> Sequence[Cause]:
        """The functions whose time changed most, on the profiled workload that changed most."""
        return self._profiled()[0].causes if self._profiled() else ()

    def _profiled(self) -> list[Ratio]:
        return sorted((each for each in self if each.causes), key=lambda each: each.weight, reverse=True)

    def _cause_tables(self) -> list[Block]:
        if not (profiled := self._profiled()):
            return []
        first, *others = profiled
        rows = [[each.workload, leading_causes(each.causes)] for each in others]
        further = [Table("On the other workloads", ["workload", "functions"], rows)] if rows else []
        return [cause_table(first.workload, first.causes), *further]

    def _summary(self) -> list[Block]:
        """Return the blocks for a pull request, with the regressions first, since a long table is cut."""
        ordered = copy(self)
        ordered.sort(key=lambda each: not each.regression)
        answer, *rest = ordered._blocks()
        return [answer if self.ok else Alert(answer), *rest]

    def _blocks(self, verbose: bool = False) -> list[Block]:
        verdicts = [each.verdict for each in sorted(self, key=lambda each: not each.regression)]
        tally = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in dict.fromkeys(verdicts))
        answer = f"{self.new} against {self.old}: "
        answer += f"{verdicts[0]}." if len(self) == 1 else f"{tally} of {counted(len(self), 'workload')}."
        with_errors = any(each.old_error is not None or each.new_error is not None for each in self)
        if with_errors:
            answer += " An approximation takes part: see its error."
        with_copies = any(each.ratio_with_copies for each in self)
        if eaten := sum(each.verdict == "faster" and (each.ratio_with_copies or 0) >= 1 for each in self):
            answer += f" On {counted(eaten, 'workload')}, the copies to the device and back would eat the gain."
        headers = ["workload", "old", "new", *(["old error", "new error"] if with_errors else [])]
        headers += [*(["with copies"] if with_copies else []), "pairs"]
        headers += ["new / old", f"{100 * self.confidence:.4g} %", "verdict"]
        rows = []
        for each in self:
            errors = [number(error, "{:.1e}") for error in (each.old_error, each.new_error)] if with_errors else []
            times = [duration(each.old_seconds), duration(each.new_seconds)]
            copies = [number(each.ratio_with_copies, "{:.3g}×")] if with_copies else []
            rows.append([each.workload, *times, *errors, *copies, number(each.pairs), *each._columns()])
        table = Table(f"Time per {self._per}. A change counts from {100 * self.threshold:.3g} %.", headers, rows)
        hint = ["For a surer answer, give it more time, or a quieter machine."] if "unsure" in verdicts else []
        return [answer, *self._places(), *self.notes, table, *self._cause_tables(), *hint]

    def _places(self) -> list[str]:
        sides = [(self.old, each.old_device, each.old_library) for each in self]
        sides += [(self.new, each.new_device, each.new_library) for each in self]
        places = [f"{label} ran on {device} with {library}." for label, device, library in sides if library]
        return [" ".join(dict.fromkeys(places))] if places else []
