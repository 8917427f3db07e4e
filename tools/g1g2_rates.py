"""g1g2 with a quarter of the general correlator against all of it: python tools/g1g2_rates.py [SIZE ...]

The two take turns on the same short run. Errors are against a run at a far smaller tolerance, at the first size.
"""

import sys
import tracemalloc
from importlib import import_module

import numpy as np

import negfbench as nb
from negfbench.harness.allocator import keep_freed_memory
from negfbench.host.threads import limited_threads
from negfbench.model.samples import sample_system

SIZES = (24, 32, 48)
TURNS = 2


def run(size: int, quarter: bool, duration: float = 0.05, tolerance: float = 5e-8) -> nb.Run:
    vars(import_module(nb.propagators()["g1g2"].evolve.__module__))["SMALLEST_QUARTER"] = 0 if quarter else sys.maxsize
    return nb.propagate(*sample_system("general", size), duration, 1, "g1g2", options={"tolerance": tolerance})


def peak_bytes(size: int) -> int:
    """With v, and all that is derived from it."""
    tracemalloc.start()
    run(size, quarter=True, duration=1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    sizes = [int(size) for size in sys.argv[1:]] or SIZES
    keep_freed_memory()
    with limited_threads(1):
        converged = run(sizes[0], True, 1.0, 1e-11)
        errors = [np.abs(run(sizes[0], quarter, 1.0).rho - converged.rho).max() for quarter in (False, True)]
        print(f"N_b = {sizes[0]}, error of ρ at t = 1: {errors[0]:.1e} whole, {errors[1]:.1e} quarter")
        for n in sizes:
            times = [[run(n, quarter).settings["seconds"] for quarter in (False, True)] for _ in range(TURNS)]
            whole, quarter = np.min(times, axis=0)
            gain, memory = whole / quarter, peak_bytes(n) / n**4
            print(
                f"N_b = {n}: {whole:.2f} s whole, {quarter:.2f} s quarter, {gain:.2f}×, {memory:.0f} N⁴ bytes",
                flush=True,
            )
