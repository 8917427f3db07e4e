"""Measure how often `negfbench compare` errs on this machine: python tools/compare_trial.py FOLDER

Twenty-one sweeps give twenty pairs. Each sweep also times a copy of einsum that spins for 30 % of each call. Every
cell of that copy is put in einsum's place, one at a time, to see whether a single slow cell is caught.
"""

import sys
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import negfbench as nb
from negfbench.measuring.comparison import compare
from negfbench.toolkit import Array, Sigma

SWEEPS = 21
SLOWDOWN = 0.3


def slowed(interaction: nb.Interaction) -> Sigma:
    einsum = nb.kernels()["einsum"].factory(interaction)

    def sigma(G: Array, Gbar: Array) -> Array:
        start = time.perf_counter()
        result = einsum(G, Gbar)
        until = start + (1 + SLOWDOWN) * (time.perf_counter() - start)
        while time.perf_counter() < until:
            pass
        return result

    return sigma


def main(folder: Path) -> None:
    nb.register(nb.Kernel(name="slowed", factory=slowed))
    sweeps = []
    for number in range(SWEEPS):
        path = folder / f"sweep-{number}.json"
        kernels = ["einsum", "gemm", "numba", "slowed"]
        sweeps.append(nb.measure(kernels, sizes=[8, 16], batches=[1, 16], out=path, resume=path.exists()))
    passed = sweeps_caught = caught = cells = 0
    for old, new in pairwise(sweeps):
        unchanged = replace(new, cells=[cell for cell in new.cells if cell.kernel != "slowed"])
        passed += not any(change.regression for change in compare(old, unchanged))
        slow = replace(new, cells=[replace(cell, kernel="einsum") for cell in new.cells if cell.kernel == "slowed"])
        flags = [change.regression for change in compare(old, slow)]
        sweeps_caught, caught, cells = sweeps_caught + any(flags), caught + sum(flags), cells + len(flags)
    print(f"unchanged code passed {passed} of {SWEEPS - 1} comparisons of {len(unchanged.cells)} cells each")
    print(f"the slowdown was caught in {sweeps_caught} of {SWEEPS - 1} comparisons, and in {caught} of {cells} cells")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
