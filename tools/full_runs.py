"""Time the paper's three full runs with each propagator, warm and on one thread: python tools/full_runs.py

It takes two minutes. Further kernels for gkba may be named, such as einsum, which takes eight.
"""

import sys
import time

import numpy as np

import negfbench as nb
from negfbench.harness.timing.conditions import Conditions
from negfbench.harness.timing.limits import measure_limits
from negfbench.harness.workers.allocator import keep_freed_memory
from negfbench.host.threads import limited_threads

# Propagator, kernel and number of tries, of which the best counts.
ENTRANTS = (*(("gkba", kernel, 1) for kernel in sys.argv[1:]), ("gkba", "gemm", 1), ("g1g2", None, 5))


def timed(case: nb.Case, propagator: str, kernel: str | None, steps: int) -> tuple[float, nb.Run]:
    setup = case.build(case.size)
    start = time.perf_counter()
    run = nb.propagate(setup.system, setup.rho0, case.dt, steps, propagator, kernel)
    return time.perf_counter() - start, run


def main() -> None:
    keep_freed_memory()
    with Conditions() as conditions:
        rate = measure_limits(conditions.worker(), conditions.core)["gemm_flops_per_second"]
    print(f"DGEMM {rate / 1e9:.1f} GFLOP/s")
    for name in ("hubbard", "ohno", "methane"):
        case, baseline = nb.cases()[name], None
        for propagator, kernel, repeats in ENTRANTS:
            timed(case, propagator, kernel, 10)
            tries = [timed(case, propagator, kernel, case.steps) for _ in range(repeats)]
            seconds, run = min(seconds for seconds, _ in tries), tries[0][1]
            baseline = baseline or (seconds, run)
            line = f"{name:8} {propagator} {kernel or '':7}{seconds:8.2f} s {baseline[0] / seconds:7.1f}×"
            line += f"  max Δρ {np.abs(run.rho - baseline[1].rho).max():.0e}"
            if (name, kernel) == ("hubbard", "gemm"):
                line += f"  {32 * case.size**3 * case.steps**2 / 2 / rate / seconds:.0%} of the limit"
            print(line, flush=True)


if __name__ == "__main__":
    with limited_threads(1):
        main()
