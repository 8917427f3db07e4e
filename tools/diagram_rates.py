"""One right-hand side of each diagram of g1g2 at N_b = 20, on one thread, in turns with a DGEMM."""

import time
from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.harness.allocator import keep_freed_memory
from negfbench.model.samples import sample_system

SIZE, TURNS, SIDE = 20, 40, 768
# Products of N² × N² matrices in a closed shell.
PRODUCTS = {"gw": 1, "t-matrix": 1, "dsl": 3}


def flops(family: str, diagram: str) -> float:
    """Those that are done: the products, and in N⁵ the source, F and ρ on g and B, and the trace."""
    real = family != "general-complex"
    return (4 if real else 8) * PRODUCTS[diagram] * SIZE**6 + ((12 if real else 16) + 16 + 8) * SIZE**5


def right_hand_side(family: str, diagram: str) -> Callable[[], object]:
    system, rho0 = sample_system(family if family != "hubbard" else "diagonal", SIZE)
    if family == "hubbard":
        system = nb.cases()["hubbard"].build(SIZE).system
    problem = nb.Problem(system=system, rho0=rho0, dt=1e-3, steps=1, options={"tolerance": 1e-4}, diagram=diagram)
    motion = import_module(nb.propagators()["g1g2"].evolve.__module__).motion_of(problem)
    list(motion.steps())
    return partial(motion.rate, 0.0, motion.stepper.y)


def best_seconds(calls: list[Callable[[], object]]) -> list[float]:
    seconds = np.empty((TURNS, len(calls)))
    for turn, which in np.ndindex(seconds.shape):
        started = time.perf_counter()
        calls[which]()
        seconds[turn, which] = time.perf_counter() - started
    return list(seconds.min(axis=0))


if __name__ == "__main__":
    keep_freed_memory()
    matrix, out = np.random.default_rng(0).random((2, SIDE, SIDE))
    with threadpool_limits(1):
        for family in ("hubbard", "symmetric", "general", "general-complex"):
            for diagram in PRODUCTS:
                own, dgemm = best_seconds([right_hand_side(family, diagram), partial(np.dot, matrix, matrix, out)])
                rate = 2 * SIDE**3 / dgemm
                share = f", {flops(family, diagram) / own / rate:.0%} of" if "general" in family else " at"
                print(f"{family}, {diagram}: {1e3 * own:.1f} ms{share} DGEMM's {rate / 1e9:.0f} GFLOP/s")
