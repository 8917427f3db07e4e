import os
import time

import numpy as np
import pytest

import negfbench as nb
from helpers import register_like_einsum
from negfbench.evaluating.sigma_call import SigmaStopwatch
from negfbench.harness import sweep
from negfbench.model.samples import FAMILIES, sample_interaction
from negfbench.suites.self_energy.workload import fewest_flops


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
    assert cell.samples == pytest.approx(0.002 * np.arange(1, 7))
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
    results = nb.measure(["einsum"], ["general"], [4, 8, 12], batches=[1], processes=3)
    assert results.limits["gemm_flops_per_second"] == 4e10
    for row in results.rows():
        expected = row["gflops"] / 40 * 13 * row["size"] ** 5 / row["flops"]
        assert row["share_of_limit"] == pytest.approx(expected)


def test_each_pair_of_processes_gives_one_ratio():
    register_like_einsum("sleepy", lambda result: time.sleep(0.005) or result)
    fast, slow = nb.measure(["einsum", "sleepy"], ["diagonal"], [3], batches=[1], processes=3).cells
    assert (len(fast.beside["sleepy"]), len(slow.beside["einsum"])) == (3, 3)
    assert max(fast.beside["sleepy"]) < 1 < min(slow.beside["einsum"])
