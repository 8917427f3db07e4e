"""g1g2 on a general interaction, on one thread and on two: python tools/g1g2_rates.py [DIAGRAM:SIZE:END ...]

The two take turns on the same run to t = END. So does a DGEMM, as two virtual cores may share a real one.
It uses only released names, so the Python of another revision can run it.
"""

import sys
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.toolkit import sample_interaction

# Each run takes a second or more, so that setting up counts for little.
USUAL = ("second-born:24:20", "second-born:32:6", "second-born:48:2", "gw:24:2", "t-matrix:24:2", "dsl:24:2")
TURNS = 3


def system_of(size: int) -> nb.System:
    return nb.System(np.diag(np.linspace(-1, 1, size)), sample_interaction("general", size))


def run_seconds(system: nb.System, diagram: str, end: float, threads: int) -> float:
    rho0 = np.diag(np.arange(system.size) < system.size // 2).astype(float)
    with threadpool_limits(threads):
        return float(nb.propagate(system, rho0, end, 1, "g1g2", diagram=diagram).settings["seconds"])


def dgemm_seconds(threads: int) -> float:
    matrix = np.ones((2000, 2000))
    with threadpool_limits(threads):
        start = time.perf_counter()
        np.matmul(matrix, matrix)
        return time.perf_counter() - start


def main(names: list[str]) -> None:
    for diagram, size, end in (name.split(":") for name in names or USUAL):
        system = system_of(int(size))
        turns = [
            [(run_seconds(system, diagram, float(end), threads), dgemm_seconds(threads)) for threads in (1, 2)]
            for _ in range(TURNS)
        ]
        one, two = np.min(turns, axis=0)
        gain, dgemm_gain = one / two
        tracemalloc.start()
        run_seconds(system, diagram, float(end), 1)
        memory = tracemalloc.get_traced_memory()[1] / system.size**4
        tracemalloc.stop()
        print(
            f"{diagram}, N_b = {size}: {one[0]:.3f} s, {gain:.2f}× on two threads (DGEMM {dgemm_gain:.2f}×), "
            f"{memory:.0f} N⁴ bytes",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
