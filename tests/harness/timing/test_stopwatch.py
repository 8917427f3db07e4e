import sys
import time

from negfbench.harness.timing.stopwatch import Stopwatch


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
