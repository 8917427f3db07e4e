"""Time all kernels side by side on one workload."""

import platform
import time
from collections import Counter
from statistics import median
from typing import Any

from ..registry.records import Kernel
from ..running.verification import Workload
from .cells import Cell
from .machine import EXPONENTS, reference_flops
from .plan import Task
from .statistics import median_interval
from .stopwatch import KernelStopwatch, multiply_stopwatch, pilot
from .worker import Failure, Worker

ROUNDS = 15
FEWEST_ROUNDS = 6
# A disturbed group gets further blocks of rounds, for as long as that is cheap.
MOST_BLOCKS = 4
PATIENCE_SECONDS = 2.0
SECONDS_PER_CELL = 0.5
FIRST_PILOT_SIZE = 4
TIMEOUTS_BEFORE_GIVING_UP = 2

Sample = tuple[float, float]


class Entrant:
    """A kernel, its worker, and what is known of its cost."""

    def __init__(self, kernel: Kernel, worker: Worker) -> None:
        self.kernel, self.worker = kernel, worker
        self.seconds: dict[str, dict[int, float]] = {}
        self.compile_seconds: dict[str, float] = {}
        self.timeouts: Counter[str] = Counter()

    def prepare(self, task: Task, workload: Workload, budget: float) -> float:
        """Set up and verify, and return a first estimate of the seconds per call."""
        if task.kind not in self.kernel.kinds:
            raise Failure("skipped", f"it takes no {task.kind} interaction")
        if self.timeouts[task.label] >= TIMEOUTS_BEFORE_GIVING_UP:
            raise Failure("skipped", f"it timed out {TIMEOUTS_BEFORE_GIVING_UP} times in a row before this")
        # Small sizes run at a lower flop rate, so the forecast errs on the long side.
        if (forecast := self._forecast(task, 2 * budget)) > 2 * budget:
            raise Failure("skipped", f"a call would take about {forecast:.2g} s; the budget is {budget:g} s")
        self.worker.hold(KernelStopwatch, self.kernel, workload, self.worker.threads)
        seconds: float = self.worker.ask("calibrate")
        self.seconds[task.family][task.size] = seconds / task.batch
        return seconds

    def _forecast(self, task: Task, limit: float) -> float:
        """Seconds per call, from trials at doubling sizes that stop once one is too slow to go on."""
        known = self.seconds.setdefault(task.family, {})
        exponent = EXPONENTS[task.kind]
        try:
            if task.family not in self.compile_seconds:
                self.compile_seconds[task.family] = 0.0
                size = min(task.size, FIRST_PILOT_SIZE)
                cold, _ = self.worker.call(pilot, self.kernel, task.family, size)
                warm, known[size] = self.worker.call(pilot, self.kernel, task.family, size)
                self.compile_seconds[task.family] = max(0.0, cold - warm)
            while size := max((size for size in known if size <= task.size), default=0):
                if 2 * size >= task.size or known[size] * 2**exponent > limit:
                    return task.batch * known[size] * (task.size / size) ** exponent
                _, known[2 * size] = self.worker.call(pilot, self.kernel, task.family, 2 * size)
        except Failure:
            # A fault at another size says nothing about this one.
            pass
        return 0.0


def contest(
    entrants: list[Entrant], referee: Worker, task: Task, seed: int, budget: float, limits: dict[str, float]
) -> list[Cell]:
    workload = Workload(task.interaction(seed), task.batch, seed)
    failures: dict[Entrant, Failure] = {}
    rounds: dict[Entrant, int] = {}
    for entrant in entrants:
        try:
            seconds = entrant.prepare(task, workload, budget)
            rounds[entrant] = max(FEWEST_ROUNDS, min(ROUNDS, int(SECONDS_PER_CELL / seconds)))
        except Failure as failure:
            failures[entrant] = failure
    flops = reference_flops(workload.interaction)
    if flops is None:
        referee.hold(multiply_stopwatch, workload)
        referee.ask("calibrate")

    samples: dict[Entrant, list[Sample]] = {entrant: [] for entrant in rounds}
    floor = []
    quiet_reading = limits["gemm_flops_per_yardstick"] / limits["gemm_flops_per_second"]
    started = time.monotonic()
    for turn in range(MOST_BLOCKS * ROUNDS):
        if turn and turn % ROUNDS == 0:
            disturbed = any(_disturbed(samples[each], quiet_reading) for each in rounds if each not in failures)
            if not disturbed or time.monotonic() - started > PATIENCE_SECONDS:
                break
        # Kernels take turns in alternating order, so a drift of the machine falls on all alike.
        for entrant in list(rounds)[:: -1 if turn % 2 else 1]:
            if entrant not in failures and len(samples[entrant]) * ROUNDS < (turn + 1) * rounds[entrant]:
                try:
                    samples[entrant].append(entrant.worker.ask("sample"))
                except Failure as failure:
                    failures[entrant] = failure
        if flops is None:
            floor.append(referee.ask("sample"))
    # The limit is held in yardsticks, so that each kernel meets it at the speed the core had at the time.
    limit = (
        median(s / r for s, r in floor) / task.batch if flops is None else flops / limits["gemm_flops_per_yardstick"]
    )

    cells = []
    for entrant in entrants:
        outcome: dict[str, Any]
        try:
            if entrant in failures:
                raise failures[entrant]
            timings, readings = zip(*samples[entrant], strict=True)
            outcome = {
                "status": "ok",
                "samples": [seconds / task.batch for seconds in timings],
                "yardsticks": list(readings),
                "compile_seconds": entrant.compile_seconds[task.family],
                "limit_seconds": limit * median(timings) / median(s / r for s, r in samples[entrant]),
                **entrant.worker.ask("finish", median(timings)),
            }
            entrant.timeouts[task.label] = 0
        except Failure as failure:
            outcome = {"status": failure.status, "detail": failure.detail}
            entrant.timeouts[task.label] += failure.status == "timeout"
        place: dict[str, Any] = {
            "interaction": task.label,
            "size": task.size,
            "batch": task.batch,
            "host": platform.node(),
        }
        cells.append(Cell(kernel=entrant.kernel.name, **place, **outcome))
    return cells


def _disturbed(samples: list[Sample], quiet_reading: float) -> bool:
    """Whether the core was busy with other work: the yardstick was slow, or the samples scatter."""
    low, high = median_interval([seconds / reading for seconds, reading in samples])
    return median(reading for _, reading in samples) > 1.3 * quiet_reading or high > 1.15 * low
