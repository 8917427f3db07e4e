"""The threads, time and memory that a measurement gives its workers, and which candidates it admits."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from threading import Lock
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from ...arguments import positive_number, whole_number
from ...errors import InputError
from ...host.ranks import Team, cores_per_rank, own_cores, ranks_on_node
from ..candidates.checking import Check, admit
from ..candidates.checkouts import Checkout
from ..candidates.finding import Candidate
from ..workers.launching import START_SECONDS, ForkServers
from ..workers.messages import Failure
from ..workers.worker import DEFAULT_TIMEOUT, ThisProcess, Worker, default_memory_limit
from .runner import Runner
from .yardstick import QuietCore

DEFAULT_SWEEP_BUDGET = 0.1
CHOSEN_SIZES_BUDGET = 5.0
# A whole run may take this many times the budget of a kernel's call.
RUN_BUDGET_FACTOR = 6
# Forecasts err on the long side, so a call is made unless its forecast is this many budgets.
FORECAST_ALLOWANCE = 2
MOST_KEPT_BYTES = 2**28

ChecksOf = Callable[[Candidate], Sequence[Check]]
Value = TypeVar("Value")


class Conditions(ExitStack):
    """A context that checks the user's choices, makes workers that keep to them, and ends those workers on exit."""

    def __init__(
        self,
        threads: int = 1,
        budget: float = CHOSEN_SIZES_BUDGET,
        timeout: float | None = None,
        memory_limit_gib: float | None = None,
        with_runs: bool = False,
        team: Team | None = None,
    ) -> None:
        super().__init__()
        team = team or Team()
        self.budget = positive_number("budget", budget)
        self.call_limit = FORECAST_ALLOWANCE * self.budget
        self.run_limit = RUN_BUDGET_FACTOR * self.call_limit
        longest = self.run_limit if with_runs else self.call_limit
        self.timeout = max(DEFAULT_TIMEOUT, 6 * longest) if timeout is None else positive_number("timeout", timeout)
        self.memory_limit = default_memory_limit() / ranks_on_node(team)
        if memory_limit_gib is not None:
            self.memory_limit = 2**30 * positive_number("the memory limit", memory_limit_gib)
        self._team = team
        self.threads = self._affordable(whole_number("threads", threads))
        self.in_this_process = False
        """Whether a candidate that needs no other environment is called here, where a user's own profiler sees it."""
        self.core = QuietCore(own_cores(team))
        self.limits: dict[str, float] = {}
        """The machine's limits, once a sweep has measured them."""
        self.with_memory = False
        """Whether a kernel's memory is measured beside its time."""
        self._kept_bytes = 0
        self._fork_servers = self.enter_context(ForkServers())
        self._lasting = self.enter_context(ForkServers())
        self._workers: list[Worker] = []
        self.generation = 0
        """How often the workers have been renewed."""
        self.best_rate = 0.0, 0.0
        """The most flops per second that the cores have shown beside the cells, with the yardstick of that moment."""
        self.notes: dict[Hashable, str] = {}
        """What the user should be told of how the times were taken, by its subject."""
        self._runners: dict[Candidate, Runner] = {}
        self._shared: dict[Hashable, Any] = {}
        self._checking: dict[Hashable, Lock] = {}
        self._faults: dict[Hashable, Failure | None] = {}

    def __enter__(self) -> Self:
        # Our own BLAS threads would compete with the workers for the cores.
        self.enter_context(threadpool_limits(1))
        return self

    def _affordable(self, threads: int) -> int:
        if threads > (cores := cores_per_rank(self._team)):
            whose = "available" if self._team.size == 1 else "that each rank has; timings need cores of their own"
            raise InputError(f"threads = {threads} is more than the {cores} cores {whose}")
        return threads

    def worker(self, candidate: Candidate | None = None, for_plugins: bool = True) -> Worker:
        """Return a new worker, fit for any candidate given. The user's limits apply only if it is for plugins."""
        timeout, memory_limit = (self.timeout, self.memory_limit) if for_plugins else (START_SECONDS, float("inf"))
        worker = Worker(
            self._affordable(candidate.threads) if candidate and candidate.threads else self.threads,
            timeout,
            memory_limit,
            candidate.interpreter if candidate else None,
            fork_servers=None if candidate and candidate.arrays else self._fork_servers,
        )
        self._workers.append(self.enter_context(worker))
        return worker

    def lasting_worker(self, checkout: Checkout | None = None) -> Worker:
        """Return a worker for what is not timed. It outlives `renew_workers`, and so makes its imports once."""
        interpreter = checkout.interpreter if checkout else None
        return self.enter_context(
            Worker(self.threads, self.timeout, self.memory_limit, interpreter, fork_servers=self._lasting)
        )

    @cached_property
    def gauge(self) -> Worker:
        """The worker that reads the core's best rate beside the cells."""
        return self.enter_context(Worker(1, START_SECONDS, float("inf"), fork_servers=self._lasting))

    def runners(self, candidates: Sequence[Candidate], checks: ChecksOf | None = None) -> list[Runner]:
        return [self.runner(candidate, checks) for candidate in candidates]

    def runner(self, candidate: Candidate, checks: ChecksOf | None = None) -> Runner:
        """Give a candidate a process of its own. It is admitted to a workload only if it passes its `checks`."""
        if candidate not in self._runners:
            fault = partial(self._fault, candidate, checks(candidate) if checks else [])
            worker = (
                ThisProcess() if self.in_this_process and self._needs_no_worker(candidate) else self.worker(candidate)
            )
            self._runners[candidate] = Runner(candidate, worker, fault)
        return self._runners[candidate]

    def _needs_no_worker(self, candidate: Candidate) -> bool:
        """Only a new process can be given more threads, or another environment."""
        return (candidate.threads or self.threads) == 1 and not candidate.interpreter

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return what all workloads of this measurement share, and make it at the first request."""
        if key not in self._shared:
            self._shared[key] = make()
        found: Value = self._shared[key]
        return found

    def _fault(self, candidate: Candidate, checks: Sequence[Check]) -> Failure | None:
        """Return the first check that a candidate fails. A plugin is checked once, however many runners it has."""
        if not checks:
            return None
        # Two records that are not installed may have one name.
        identity = candidate.plugin if candidate.is_installed else candidate.label
        key: tuple[Any, ...] = (
            candidate.role.key,
            identity,
            checks[0].plugin,
            candidate.checkout and candidate.checkout.place,
        )
        key += (candidate.threads, *candidate.variables.items())
        with self._checking.setdefault(key, Lock()):
            if key not in self._faults:
                self._faults[key] = admit(candidate, checks, self.timeout, self._fork_servers)
        return self._faults[key]

    def loaded(self) -> dict[Candidate, set[str]]:
        """Return the files that the processes of each candidate have loaded."""
        return {candidate: set(runner.loaded) for candidate, runner in self._runners.items()}

    def may_keep(self, size_bytes: int) -> bool:
        """Tell whether a workload may hold its inputs until its next visit. A whole sweep's need not fit in memory."""
        fits = self._kept_bytes + size_bytes <= min(MOST_KEPT_BYTES, self.memory_limit / 4)
        self._kept_bytes += size_bytes if fits else 0
        return fits

    def renew_workers(self) -> None:
        """Stop the workers, so that whatever is timed next is timed in a fresh process."""
        self.generation += 1
        for worker in self._workers:
            worker.stop()
        self._fork_servers.renew()
