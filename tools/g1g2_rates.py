"""g1g2 on a general interaction, on one thread and on two: python tools/g1g2_rates.py [DIAGRAM:SIZE ...]

The two take turns on the same run of about 55 evaluations. So does a DGEMM, as two virtual cores may share a real one.
It uses only released names, so the Python of another revision can run it.
"""

import sys
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.toolkit import sample_interaction

USUAL = ("second-born:24", "second-born:32", "second-born:48", "gw:20", "t-matrix:20", "dsl:20")
TURNS = 3
DURATION = 2.0


def system_of(size: int) -> nb.System:
    return nb.System(np.diag(np.linspace(-1, 1, size)), sample_interaction("general", size))


def run_seconds(system: nb.System, diagram: str, threads: int) -> float:
    rho0 = np.diag(np.arange(system.size) < system.size // 2).astype(float)
    with threadpool_limits(threads):
        return float(nb.propagate(system, rho0, DURATION, 1, "g1g2", diagram=diagram).settings["seconds"])


def dgemm_seconds(threads: int) -> float:
    matrix = np.ones((2000, 2000))
    with threadpool_limits(threads):
        start = time.perf_counter()
        np.matmul(matrix, matrix)
        return time.perf_counter() - start


def main(names: list[str]) -> None:
    for diagram, size in (name.split(":") for name in names or USUAL):
        system = system_of(int(size))
        turns = [
            [(run_seconds(system, diagram, threads), dgemm_seconds(threads)) for threads in (1, 2)]
            for _ in range(TURNS)
        ]
        one, two = np.min(turns, axis=0)
        gain, dgemm_gain = one / two
        tracemalloc.start()
        run_seconds(system, diagram, 1)
        memory = tracemalloc.get_traced_memory()[1] / system.size**4
        tracemalloc.stop()
        print(
            f"{diagram}, N_b = {size}: {one[0]:.3f} s, {gain:.2f}× on two threads (DGEMM {dgemm_gain:.2f}×), "
            f"{memory:.0f} N⁴ bytes",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
