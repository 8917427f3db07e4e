"""What one of asv's benchmarks times, and what it is given to return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..harness.candidates import Candidate, by_name
from ..harness.checkouts import Checkout
from ..harness.conditions import CHOSEN_SIZES_BUDGET, ChecksOf, Conditions
from ..harness.runner import Runner
from ..harness.workload import Workload
from ..results.pairs import WITHOUT_TIME, Entry

Key = tuple[Any, ...]
"""asv's parameters of one cell."""


class Series(ABC):
    name: str
    """The module of asv's benchmarks that it belongs to."""
    role = "kernel"
    """That of its candidates in the registry."""
    settings = ""
    """What its workloads depend on, beyond asv's parameters. Times under other settings are of no use."""
    budget = CHOSEN_SIZES_BUDGET
    project: Path | None = None
    """The folder of its code, if that is not asv's project."""
    is_in_package = True
    start: Path | None = None
    """The working directory of its kernels, if that is not the folder of asv's configuration."""
    has_runs = False
    with_memory = False
    checks: ChecksOf | None = None

    def __init__(self, *parameters: Sequence[Any]) -> None:
        self.parameters = parameters
        self.keys: list[Key] = list(product(*parameters))

    @abstractmethod
    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        """Return what the first parameter names, in the checkout of a commit. Return None if the commit lacks it."""

    @abstractmethod
    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> Workload | None:
        """For one runner of the candidate, or for two of different commits. None if asv's commit lacks the input."""


@dataclass(frozen=True)
class SteadyTime:
    """What a `track_` benchmark returns: NaN if it was skipped or does not build, and AssertionError if it failed."""

    key: Key
    entry: Entry

    def seconds(self) -> float:
        """Per call."""
        return self._if_timed(self.entry.seconds)

    def error(self) -> float:
        """Of the result, or of ρ for a run."""
        return self._if_timed(self.entry.error or 0.0)

    def peak_bytes(self) -> float:
        """What set-up keeps plus what a call borrows."""
        return self._if_timed(self.entry.peak_bytes)

    def relative(self) -> Any:
        """The time per call in yardsticks, with a sample for each process. asv takes their median and interval."""
        return math.nan if math.isnan(self.seconds()) else {"samples": self.entry.samples, "number": 1}

    def _if_timed(self, value: float | None) -> float:
        if self.entry.status not in ("ok", *WITHOUT_TIME):
            raise AssertionError(f"{', '.join(map(str, self.key))}: {self.entry.status}: {self.entry.detail}")
        return math.nan if value is None or self.entry.status != "ok" else float(value)


def if_present(name: str, installed: Mapping[str, Any]) -> Candidate | None:
    """None if this commit lacks the plugin, or one of the options in its name."""
    candidate = Candidate(label=name, plugin=name) if name in installed else by_name(name)
    if candidate.plugin not in installed:
        return None
    return candidate if candidate.options.keys() <= getattr(installed[candidate.plugin], "options", {}).keys() else None
