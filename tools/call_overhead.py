"""What a call into a compiled kernel costs, timed on one that only writes a zero: python tools/call_overhead.py"""

import tempfile
import timeit
from pathlib import Path

import numpy as np

import negfbench as nb

EMPTY = "void negfbench_sigma(int n, void *v, void *G, void *Gbar, double *sigma) { sigma[0] = sigma[1] = 0; }\n"
SIZE = 1
STACK = 1024

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "empty.c")
        source.write_text(EMPTY)
        sigma = nb.self_energy(nb.General(np.ones((SIZE,) * 4)), str(source))
        for shape in (), (STACK,):
            G = np.ones((*shape, SIZE, SIZE), complex)
            seconds = min(timeit.repeat("sigma(G, G)", number=1000, repeat=50, globals=globals())) / 1000
            print(f"{len(G) if shape else 1} at a time: {seconds / np.prod(shape) * 1e6:.3f} µs per matrix")
