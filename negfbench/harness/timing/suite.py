"""What the engine needs of a benchmark: a `Suite`, which plans the workloads on which candidates are timed."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ...host.devices import has_gpu, sole_use_of_gpu
from ...registry.record import Record
from ..candidates.checking import Check
from ..candidates.checkouts import Checkout
from ..candidates.finding import Candidate, Role, find_candidates
from ..candidates.scanning import Scan
from ..results.cells import Cell
from .conditions import Conditions
from .runner import Call, Runner, admit_together
from .turns import Draws, Sampling, Timing, Turn, charged_to, time_in_turns
from .yardstick import QuietCore


class Workload(ABC):
    """It serves as a key, so a subclass that is a dataclass needs `eq=False`."""

    blanks: Mapping[Runner, Cell]
    """Each runner's cell, still without measurements."""
    limit: float
    """Seconds per call beyond which a runner is skipped."""
    results_per_call = 1
    has_draws = False
    """Whether each call gets a new draw of its inputs. A time is then the mean over calls, and not the best."""

    def draws(self) -> Draws | None:
        """Return the draws for one visit, or None if it has none."""
        return None

    @abstractmethod
    def call(self, runner: Runner) -> Call:
        """Return the call that this runner is timed on. Raise Failure if it cannot take part."""

    def verify(self, runner: Runner, timing: Timing) -> None:  # noqa: B027
        """Check what the runner's own process could not. Raises Failure."""

    def add_facts(self, timings: Mapping[Runner, Timing]) -> None:  # noqa: B027
        """Add what a sweep measures only once for each cell, after its first turns."""

    @abstractmethod
    def fields(self, runner: Runner, timing: Timing, earlier: Any) -> dict[str, Any]:
        """Return the cell's fields besides its times. `earlier` is the cell as other processes have left it."""

    @cached_property
    def turns(self) -> defaultdict[Runner, list[Turn]]:
        """The turns that a sweep has taken so far, in all processes."""
        return defaultdict(list)

    @cached_property
    def resumed_bursts(self) -> dict[Runner, float]:
        """What the turns before a sweep was resumed had shown. Those turns are not stored."""
        return {}

    @cached_property
    def _vouched_for(self) -> set[Runner]:
        return set()

    @property
    def title(self) -> str:
        return next(iter(self.blanks.values())).key[1]

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        """Admit the runners, let them take turns, and verify what they computed."""
        timings, calls = {runner: Timing() for runner in runners}, {}
        admit_together(runners)
        for runner in runners:
            with charged_to(timings[runner]):
                if fault := runner.fault():
                    raise fault
                calls[runner] = self.call(runner)
                runner.worker.start()
        with self.alone_on_gpu():
            timings |= time_in_turns(calls, sampling, core, limit, self.draws())
            for runner, timing in timings.items():
                if runner in calls and runner not in self._vouched_for:
                    runner.note_loaded(has_run=timing.failure is None)
                if timing.failure is None:
                    self._vouched_for.add(runner)
                    with charged_to(timing):
                        self.verify(runner, timing)
        return timings

    def alone_on_gpu(self) -> AbstractContextManager[None]:
        return sole_use_of_gpu() if any(each.candidate.arrays for each in self.blanks) and has_gpu() else nullcontext()


@dataclass(frozen=True)
class Choice:
    """A keyword of `measure` and `versus` that a suite reads, and the flag of the same name."""

    name: str
    kind: type
    """The type of the value, or of each one in a list."""
    metavar: str
    help: str
    is_list: bool = True
    when_bare: Any = None
    """The value of the flag if it is given without one."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a user asked to be timed."""

    choices: Mapping[str, Any]
    """The keywords that were given: kernels, propagators, sizes, and each suite's own."""
    seed: int = 0
    is_named: bool = False
    """Whether the benchmark was asked for by name, and not implied by the choices."""
    sides: Sequence[Candidate] = ()
    """OLD and NEW of `versus`, which wants few workloads, each with these two in this order.

    A history has one or two.
    """
    scan: Scan = field(default_factory=dict)
    known: Any = None
    """The right answer, where it is known beforehand. It then takes the place of other plugins as the judge."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A request that a suite has found sound, before any process starts."""

    candidates: Sequence[Candidate]
    workloads: Callable[[Conditions], Sequence[Sequence[Workload]]]
    """A function that makes the series, cheapest first. Each stays on one rank, as it is forecast step by step."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The choices as they are stored, and taken up again by a sweep that resumes."""
    has_runs: bool = False
    """Whether a call is a whole run, which may take several budgets."""
    has_chosen_sizes: bool = False
    """Whether the user chose the sizes, and so will wait longer for them."""
    builds: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """What must not change before a sweep resumes, beyond the candidates."""


@dataclass(frozen=True, kw_only=True)
class Suite(Record, ABC):
    role: Role
    choices: Sequence[Choice] = ()
    default_choices: Mapping[str, Any] = field(default_factory=dict)
    """Its part of the default sweep, if it has one."""

    _noun = "benchmark"

    @property
    def checkout(self) -> Checkout | None:
        """The checkout in which the benchmark's own functions must run, if there is one."""
        return None

    @abstractmethod
    def plan(self, request: Request) -> Plan:
        """Return the plan for a request. Raise InputError if the request is not sound."""

    @abstractmethod
    def checks(self, candidate: Candidate) -> list[Check]:
        """Return the checks that `negfbench check` runs on a candidate."""

    def own_checks(self) -> list[Check]:
        """Return the checks of the benchmark itself. A candidate's check may need one of them."""
        return []

    def candidates(self) -> list[Candidate]:
        """Return the candidates that are checked if none is named."""
        return find_candidates(list(self.role.known()), self.role)

    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        """Tell whether these choices ask for it, where no benchmark is named."""
        return False

    def implied_by_flags(self, choices: Mapping[str, Any]) -> dict[str, Any]:
        """Return further choices that go without saying on the command line."""
        return {}

    def typical_choices(self, choices: Mapping[str, Any], candidate: Candidate) -> dict[str, Any]:
        """Return the choices that leave one workload to be profiled, where the user's `choices` do not say."""
        return {}

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """Return each plugin that is to be judged in a pull request, with the choices of a few quick workloads."""
        return []
