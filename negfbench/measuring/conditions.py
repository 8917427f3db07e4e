"""Threads, time and memory that the workers of a measurement get."""

from contextlib import ExitStack
from typing import Self

from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..host.cores import cores_per_rank, own_cores, ranks_on_node
from ..host.team import Team
from ..model.validation import positive_number, whole_number
from ..timing.entrant import Entrant
from ..timing.plugin import installed_plugin
from ..timing.quiet_core import QuietCore
from ..timing.worker import DEFAULT_TIMEOUT, Interpreter, Worker, default_memory_limit

DEFAULT_SWEEP_BUDGET = 0.25
CHOSEN_SIZES_BUDGET = 5.0
# A whole run may take this many times the budget of a kernel's call.
RUN_BUDGET_FACTOR = 6
# Forecasts err on the long side, so a call is made unless its forecast is this many budgets.
FORECAST_ALLOWANCE = 2


class Conditions(ExitStack):
    """Checks the user's choices, makes workers that keep to them, and ends those workers on exit."""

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
        self.threads = whole_number("threads", threads)
        if self.threads > (cores := cores_per_rank(team)):
            whose = "available" if team.size == 1 else "that each rank has; timings need cores of their own"
            raise InputError(f"threads = {threads} is more than the {cores} cores {whose}")
        self.core = QuietCore(own_cores(team) if self.threads == 1 else ())
        self._workers: list[Worker] = []

    def __enter__(self) -> Self:
        # Our own BLAS threads would compete with the workers for the cores.
        self.enter_context(threadpool_limits(1))
        return self

    def worker(self, interpreter: Interpreter | None = None) -> Worker:
        self._workers.append(self.enter_context(Worker(self.threads, self.timeout, self.memory_limit, interpreter)))
        return self._workers[-1]

    def entrant(self, role: str, name: str) -> Entrant:
        return Entrant(name, installed_plugin(role, name), self.worker())

    def renew_workers(self) -> None:
        """Whatever is timed next, is timed in a fresh process."""
        for worker in self._workers:
            worker.stop()
