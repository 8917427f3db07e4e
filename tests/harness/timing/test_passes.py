import os
import time

import numpy as np
import pytest

import negfbench as nb
from negfbench.harness.candidates.finding import find_candidates
from negfbench.harness.timing import stopwatch, sweep
from negfbench.harness.timing.conditions import Conditions
from negfbench.harness.timing.stopwatch import Sample
from negfbench.harness.timing.turns import Sampling, _wants_turn
from negfbench.harness.timing.yardstick import QuietCore, can_share_a_core, seconds_waited
from negfbench.model.samples import FAMILIES, sample_interaction
from negfbench.physics.sigma.kernels import SIGMA_KERNELS
from negfbench.physics.sigma.sigma_call import SigmaStopwatch
from negfbench.suites.self_energy import SigmaWorkload, Task, fewest_flops


def test_the_interval_covers_the_spread_between_processes(tmp_path):
    def factory(interaction):
        # Each process has a speed of its own, on a clock that the test controls.
        log = tmp_path / "processes"
        seen = log.read_text().split() if log.exists() else []
        seen = list(dict.fromkeys([*seen, str(os.getpid())]))
        log.write_text(" ".join(seen))
        if not hasattr(SigmaStopwatch, "real_time"):
            SigmaStopwatch.real_time = SigmaStopwatch.time
            SigmaStopwatch.time = lambda self: (self.real_time(), 0.002 * len(seen))[1]
        return nb.self_energy(interaction, "einsum")

    nb.register(nb.Kernel(name="moody", factory=factory))
    (cell,) = nb.measure(["moody"], ["diagonal"], [3], batches=[1]).cells
    assert cell.ok, cell.detail
    assert cell.samples == pytest.approx(0.002 * np.arange(1, 8))
    assert cell.interval[0] <= cell.seconds == 0.002 < 0.006 <= cell.interval[1]


@pytest.mark.parametrize("family", FAMILIES)
def test_no_kernel_needs_fewer_flops_than_the_limit(family):
    for size in (4, 16, 32):
        interaction = sample_interaction(family, size)
        for kernel in nb.kernels().values():
            if kernel.flops and interaction.kind in kernel.kinds:
                assert kernel.flops(interaction) >= fewest_flops(interaction), kernel.name


def test_every_share_is_of_the_best_rate_and_follows_the_gflops(monkeypatch):
    rates = iter([2e10, 4e10, 3e10])
    monkeypatch.setattr(sweep, "measure_limits", lambda *_, **__: {"gemm_flops_per_second": next(rates)})
    results = nb.measure(["einsum"], ["general"], [4, 8, 12], batches=[1], processes=7)
    assert results.limits["gemm_flops_per_second"] == 4e10
    for row in results.rows():
        expected = row["gflops"] / 40 * 13 * row["size"] ** 5 / row["flops"]
        assert row["share_of_limit"] == pytest.approx(expected)


def test_a_memory_bound_cell_is_held_to_the_bandwidth_of_its_size(monkeypatch):
    limits = {"memory_bytes_per_second": 1e9} | {
        f"bytes_per_second_within_{2**n}": 2e9 * (25 - n) for n in (18, 21, 24)
    }
    rates = iter([1e11, 2e11])
    monkeypatch.setattr(sweep, "measure_limits", lambda *_, **__: limits | {"gemm_flops_per_second": next(rates)})
    results = nb.measure(["einsum"], ["diagonal", "general"], [8], batches=[1, 1024], processes=4)
    found = {(cell.interaction, cell.batch): cell.limit_seconds for cell in results.cells}
    assert [found["diagonal", 1], found["diagonal", 1024]] == pytest.approx([48 * 64 / 14e9, 48 * 64 / 8e9])
    assert found["general", 1] == pytest.approx(13 * 8**5 / 2e11)


@pytest.mark.skipif(not can_share_a_core(), reason="the system does not count waiting")
def test_calls_that_share_a_core_are_not_charged_for_each_other(tmp_path):
    """The calls really stand in line. On the test's clock, each lasts that long plus its work and its nap."""

    def factory(interaction, nap):
        if not hasattr(SigmaStopwatch, "waits"):
            SigmaStopwatch.waits, real_time = [], SigmaStopwatch.time
            SigmaStopwatch.time = lambda self: (real_time(self), 0.05 + nap + self.waits[-1])[1]
            stopwatch.seconds_waited = lambda: sum(SigmaStopwatch.waits)
        sigma = nb.self_energy(interaction, "einsum")

        def call(G, Gbar):
            start, before, end = time.perf_counter(), seconds_waited(), time.thread_time() + 0.05
            while time.thread_time() < end:
                pass
            time.sleep(nap)
            SigmaStopwatch.waits.append(waited := seconds_waited() - before)
            with open(tmp_path / "waits", "a") as file:
                print(waited, time.perf_counter() - start - 0.05 - nap, file=file)
            return sigma(G, Gbar)

        return call

    nb.register(nb.Kernel(name="spins", factory=lambda v: factory(v, 0.0)))
    nb.register(nb.Kernel(name="also_sleeps", factory=lambda v: factory(v, 0.05)))
    with Conditions() as conditions:
        runners = conditions.runners(find_candidates(["spins", "also_sleeps"], SIGMA_KERNELS))
        workload = SigmaWorkload(runners, Task("diagonal", 2, 1), conditions)
        timings = workload.time(runners, Sampling(seconds=0.2, most_seconds=0.2, at_once=True), conditions.core, 9)
    assert [timings[each].samples[0].seconds for each in runners] == pytest.approx([0.05, 0.1])
    # The system counts the waiting, but neither the work nor the nap. Load can break neither bound.
    waited, unexplained = np.loadtxt(tmp_path / "waits").T
    assert waited.sum() > 0.05 and (waited < unexplained + 0.02).all()


def test_turns_go_on_for_a_while_until_one_is_on_a_quiet_core(monkeypatch):
    monkeypatch.undo()
    core, sampling = QuietCore(), Sampling(seconds=0.001, most_seconds=0.001, tries_for_quiet=3)
    core.note(1.0)
    # A busy neighbour that the yardstick hardly shows.
    busy, quiet = Sample(0.01, 1.1, 1.5), Sample(0.01, 1.1, 1.1)
    wanted = [_wants_turn(samples, sampling, core) for samples in ([busy], [busy, quiet], [busy] * 3)]
    assert wanted == [True, False, False]
