"""What one of asv's benchmarks times, and what it is given to return."""

import cProfile
import math
import pickle
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from ..candidates.checkouts import Checkout, located
from ..candidates.finding import Candidate, find_candidate, names_a_file, spelling
from ..timing.conditions import CHOSEN_SIZES_BUDGET, Conditions
from ..timing.suite import Request, Suite, Workload
from .links import WITHOUT_TIME, Entry

Key = tuple[Any, ...]
"""asv's parameters of one cell."""


@dataclass(kw_only=True)
class Series:
    """The cells of one of asv's benchmarks. Its suite makes their workloads, as it does for `versus`."""

    name: str
    """The module of asv's benchmarks that it belongs to."""
    parameters: Sequence[Sequence[Any]]
    suite: Suite | Callable[[Checkout | None], Suite | None]
    """The suite, or a function that gives that of a commit's checkout, and None if the commit lacks it."""
    choices: Callable[[Key], Mapping[str, Any] | None]
    """It gives the keywords of `versus` for one cell, or None if asv's commit lacks its input."""
    texts: Mapping[str, str] = field(default_factory=dict)
    """The name or file that a first parameter stands for, unless it is one itself."""
    known: Callable[[Key], Any] = lambda key: None
    """It gives a cell's `Request.known`."""
    settings: str = ""
    """What its workloads depend on, beyond asv's parameters. Times under other settings are of no use."""
    budget: float = CHOSEN_SIZES_BUDGET
    project: Path | None = None
    """The folder of its code, if that is not asv's project."""
    is_in_package: bool = True
    start: Path | None = None
    """The working directory of its kernels, if that is not the folder of asv's configuration."""
    has_runs: bool = False
    with_memory: bool = False
    is_checked: bool = False
    """Whether a candidate must pass the suite's checks first."""

    def __post_init__(self) -> None:
        self.keys: list[Key] = list(product(*self.parameters))
        self.suite_in = cache(lambda checkout: self.suite if isinstance(self.suite, Suite) else self.suite(checkout))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields alone, since a cache cannot be pickled."""
        return partial(type(self), **{each.name: getattr(self, each.name) for each in fields(self)}), ()

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        """Return what the first parameter names, in the checkout of a commit. Return None if the commit lacks it."""
        if not (suite := self.suite_in(checkout)):
            return None
        text, role = self.texts.get(key[0], key[0]), suite.role
        plugin, assignments, _ = spelling(text, role)
        if names_a_file(plugin, role):
            is_there = not checkout or bool(checkout.file(located(Path(plugin))))
        else:
            options = {each.partition("=")[0] for each in assignments}
            is_there = plugin in role.known() and options <= role.defaults(role.known()[plugin]).keys()
        return replace(find_candidate(text, role, checkout=checkout), label=key[0]) if is_there else None

    def workload(self, key: Key, sides: Sequence[Candidate], conditions: Conditions) -> Workload | None:
        """Return a cell's workload for one candidate, or for two of different commits, with the last one's inputs."""
        suite, choices = self.suite_in(sides[-1].checkout), self.choices(key)
        if suite is None or choices is None:
            return None
        # Whether a side is checked first is for the series to say, and not for the suite.
        conditions.runners(sides)
        plan = suite.plan(Request(choices=choices, is_named=True, sides=sides, known=self.known(key)))
        ((workload,),) = plan.workloads(conditions)
        return workload


@dataclass(frozen=True)
class SteadyTime:
    """What a `track_` benchmark returns: NaN if it was skipped or does not build, and AssertionError if it failed."""

    key: Key
    entry: Entry
    profiler: bytes = field(default=b"", repr=False)
    """A pickled function that gives cProfile's statistics of a key's call."""

    def seconds(self) -> float:
        """Return the seconds per call."""
        return self._if_timed(self.entry.seconds)

    def error(self) -> float:
        """Return the error of the result, or that of ρ for a run."""
        return self._if_timed(self.entry.error or 0.0)

    def peak_bytes(self) -> float:
        """Return the bytes that set-up keeps plus those that a call borrows."""
        return self._if_timed(self.entry.peak_bytes)

    def relative(self) -> Any:
        """Return the time per call in yardsticks, one sample per process. asv takes their median and interval."""
        return math.nan if math.isnan(self.seconds()) else {"samples": self.entry.samples, "number": 1}

    def _if_timed(self, value: float | None) -> float:
        if self.entry.status not in ("ok", *WITHOUT_TIME):
            raise AssertionError(f"{', '.join(map(str, self.key))}: {self.entry.status}: {self.entry.detail}")
        if self.entry.status == "ok" and self.profiler:
            self._answer_asv_profile()
        return math.nan if value is None or self.entry.status != "ok" else float(value)

    def _answer_asv_profile(self) -> None:
        """`asv profile` watches this process, which only looks a time up. So it is handed a worker's statistics."""
        callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None)]
        for watcher in [each for each in callers if isinstance(each, cProfile.Profile)][:1]:
            watcher.disable()
            if statistics := pickle.loads(self.profiler)(self.key):
                vars(watcher).update(stats=statistics, create_stats=lambda: None)
