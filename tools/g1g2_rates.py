"""g1g2 on a general interaction, on one thread and on two: python tools/g1g2_rates.py [DIAGRAM:SIZE ...]

The two take turns on the same short run. It uses only released names, so the Python of another revision can run it.
"""

import sys
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.toolkit import sample_interaction

USUAL = ("second-born:24", "second-born:32", "second-born:48", "gw:20", "t-matrix:20", "dsl:20")
TURNS = 3
DURATION = 0.02


def system_of(size: int) -> nb.System:
    return nb.System(np.diag(np.linspace(-1, 1, size)), sample_interaction("general", size))


def seconds(system: nb.System, diagram: str, threads: int) -> float:
    rho0 = np.diag(np.arange(system.size) < system.size // 2).astype(float)
    with threadpool_limits(threads):
        return float(nb.propagate(system, rho0, DURATION, 1, "g1g2", diagram=diagram).settings["seconds"])


def main(names: list[str]) -> None:
    for diagram, size in (name.split(":") for name in names or USUAL):
        system = system_of(int(size))
        one, two = np.min([[seconds(system, diagram, threads) for threads in (1, 2)] for _ in range(TURNS)], axis=0)
        tracemalloc.start()
        seconds(system, diagram, 1)
        memory = tracemalloc.get_traced_memory()[1] / system.size**4
        tracemalloc.stop()
        print(
            f"{diagram}, N_b = {size}: {one:.3f} s, {one / two:.2f}× on two threads, {memory:.0f} N⁴ bytes", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:])
