"""`run` or `bench` without what takes most of a short one's time: its plots, its page and the machine's limits."""

import sys
from types import SimpleNamespace

from negfbench.cli import bench, main
from negfbench.harness.timing import sweep
from negfbench.suites.ranking import KernelWorkload


def nothing(*_, **__):
    return []


def stated_limits(*_, **__):
    return {"gemm_flops_per_second": 1e12, "memory_bytes_per_second": 1e11}


def shorten():
    sweep.measure_limits, KernelWorkload._read_peak = stated_limits, nothing
    bench.save_plots = bench.write_report = nothing
    # The real ones would import matplotlib.
    sys.modules["negfbench.physics.run.figure"] = SimpleNamespace(run_figure=nothing)
    sys.modules["negfbench.harness.results.style"] = SimpleNamespace(save_figure=nothing)


if __name__ == "__main__":
    shorten()
    sys.exit(main())
