"""Read the most flops per second that the core can do right now, by BLAS and by the toolkit's own products.

BLAS may run narrower code than the processor has. Each reading is so short that some are not interrupted.
"""

import time
from collections.abc import Callable
from functools import cache

import numpy as np

from ...harness.yardstick import read_yardstick
from ...host.memory import aligned_empty

BLAS_SIZE = 144
# All three blocks stay in the first cache.
ROWS, DEPTH, REPEATS = 12, 96, 200
TRIES = 4


def read_peak() -> tuple[float, float]:
    """Return the best rate of one thread, and the yardstick beside it."""
    rates = []
    for flops, product in _products():
        for _ in range(TRIES):
            start = time.perf_counter()
            product()
            rates.append(flops / (time.perf_counter() - start))
    return max(rates), read_yardstick()


@cache
def _products() -> list[tuple[float, Callable[[], object]]]:
    # Importing the products compiles them, or loads them from the cache.
    from ...toolkit.compiling import jit
    from ...toolkit.matmul import TILE_WIDTH, multiply

    @jit()
    def repeat_product(out: np.ndarray, a: np.ndarray, b: np.ndarray, repeats: int) -> None:
        for _ in range(repeats):
            multiply(out, a, b)

    def filled(*shape: int) -> np.ndarray:
        array = aligned_empty(shape, float)
        array[:] = 1 / 3
        return array

    large = [filled(BLAS_SIZE, BLAS_SIZE) for _ in range(3)]
    out, a, b = filled(ROWS, TILE_WIDTH), filled(ROWS, DEPTH), filled(DEPTH, TILE_WIDTH)
    return [
        (2 * BLAS_SIZE**3, lambda: np.matmul(*large)),
        (2 * out.size * DEPTH * REPEATS, lambda: repeat_product(out, a, b, REPEATS)),
    ]
