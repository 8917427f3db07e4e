"""What the engine needs of a benchmark. negfbench's own return a `Suite` from the hook; a `Benchmark` is given one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..registry.record import Record
from .candidates import Candidate, Role, find_candidates
from .checking import Check
from .checkouts import Checkout
from .conditions import Conditions
from .workload import Workload


@dataclass(frozen=True)
class Choice:
    """A keyword of `measure` and `versus` that a suite reads, and the flag of the same name."""

    name: str
    kind: type
    """Of the value, or of each one in a list."""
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
    known: Any = None
    """The right answer, where it is known beforehand. It then takes the place of other plugins as the judge."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A request that a suite has found sound, before any process starts."""

    candidates: Sequence[Candidate]
    workloads: Callable[[Conditions], Sequence[Sequence[Workload]]]
    """In series, cheapest first. A series stays on one rank, since each workload is forecast from the last."""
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
        """The one in which the benchmark's own functions must run, if there is one."""
        return None

    @abstractmethod
    def plan(self, request: Request) -> Plan:
        """Raises InputError for a request that is not sound."""

    @abstractmethod
    def checks(self, candidate: Candidate) -> list[Check]:
        """What `negfbench check` asks of it."""

    def own_checks(self) -> list[Check]:
        """Of the benchmark itself. A candidate's check may need one of them."""
        return []

    def candidates(self) -> list[Candidate]:
        """Those that are checked if none is named."""
        return find_candidates(list(self.role.known()), self.role)

    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        """Whether these choices ask for it, where no benchmark is named."""
        return False

    def implied_by_flags(self, choices: Mapping[str, Any]) -> dict[str, Any]:
        """Further choices that go without saying on the command line."""
        return {}

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """For a pull request: each plugin that is to be judged, with the choices of a few quick workloads."""
        return []
