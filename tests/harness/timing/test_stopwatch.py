import sys
import time

import pytest

from negfbench.harness.timing import stopwatch
from negfbench.harness.timing.stopwatch import Stopwatch
from negfbench.harness.workers.messages import Failure


def test_a_slow_cpu_clock_is_not_taken_for_extra_threads(monkeypatch):
    def slow_clock():
        until = time.perf_counter() + 2e-5
        while time.perf_counter() < until:
            pass
        return time.thread_time()

    monkeypatch.setattr(time, "process_time", slow_clock)
    monkeypatch.setattr("negfbench.harness.timing.stopwatch.threadpool_info", list)
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    stopwatch = Stopwatch(int)
    for _ in range(100):
        assert stopwatch.time() > 0
    stopwatch.require_threads(1)


def test_cpu_time_that_is_booked_a_tick_late_accuses_no_kernel_on_two_threads(monkeypatch):
    monkeypatch.setattr(stopwatch, "_pools", list)
    watch = Stopwatch(lambda: None)
    watch._wall, watch._own_cpu, watch._cpu = 0.004, 0.004, 0.012
    watch.require_threads(2)
    watch._wall, watch._own_cpu, watch._cpu = 0.04, 0.04, 0.12
    with pytest.raises(Failure, match="cores busy"):
        watch.require_threads(2)
