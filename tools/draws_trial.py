"""Hold `negfbench versus` against a plain loop over new draws, on ten operations: python tools/draws_trial.py

With --busy N, it instead runs `versus` on an honest kernel beside N busy processes, and counts the verdicts.
"""

import argparse
import heapq
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from fractions import Fraction
from functools import partial
from typing import Any

import cloudpickle
import numba
import numpy as np
import scipy.sparse

import negfbench as nb

PLAIN_SECONDS = 2.0
# A loop's own ratio can differ by a third from one process to the next, so the median of several counts.
PROCESSES = 5
# A large draw empties the caches and the heap for the call that follows it. A loop that draws ahead feels less of that.
DRAWN_AHEAD = (1, 10)
# A collection takes longer the more has been imported, so the loops get a Python that has only what a worker has.
PLAIN = """
import pickle, sys, negfbench, threadpoolctl
negfbench.kernels()
loop = pickle.load(sys.stdin.buffer)
with threadpoolctl.threadpool_limits(1):
    print(loop())
"""
Function = Callable[..., Any]


@numba.njit
def branchy(x: np.ndarray) -> np.ndarray:
    out, kept = np.zeros(len(x) + 1), 0
    for value in x:
        if value > 0:
            out[kept] = value
            kept += 1
    return out


@numba.njit
def branchless(x: np.ndarray) -> np.ndarray:
    out, kept = np.zeros(len(x) + 1), 0
    for value in x:
        out[kept] = value
        kept += value > 0
    out[kept] = 0
    return out


def sparse_inputs(n: int, rng: np.random.Generator) -> tuple[Any, ...]:
    return scipy.sparse.csr_array(rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.05)), rng.normal(size=(n, 8))


def first_above(x: np.ndarray) -> int:
    return next((index for index, value in enumerate(x) if value > 2.5), 0)


def nodes(x: np.ndarray) -> int:
    return len([[value, [], {}] for value in x.tolist()])


def normal(n: int, rng: np.random.Generator) -> tuple[Any, ...]:
    return (rng.normal(size=n),)


def whole(n: int, rng: np.random.Generator) -> tuple[Any, ...]:
    return (rng.integers(1000, size=n),)


# By name: the size, the inputs, and two kernels.
OPERATIONS: dict[str, tuple[int, Function, Function, Function]] = {
    "branches": (4000, normal, branchless, branchy),
    "sorting": (3000, normal, np.sort, lambda x: np.sort(x, kind="stable")),
    "searching": (
        2000,
        lambda n, rng: (np.sort(rng.random(n)), rng.random(n)),
        np.searchsorted,
        lambda a, x: np.digitize(x, a, True),
    ),
    "sparse": (300, sparse_inputs, lambda a, x: a @ x, lambda a, x: a.tocsc() @ x),
    "integers": (5000, whole, lambda k: np.flatnonzero(np.bincount(k)), lambda k: np.unique(k)),
    "list": (
        2000,
        lambda n, rng: (rng.random(n).tolist(),),
        lambda x: sorted(x)[:20],
        lambda x: heapq.nsmallest(20, x),
    ),
    "objects": (
        60,
        lambda n, rng: ([Fraction(int(a), int(b)) for a, b in rng.integers(1, 99, (n, 2))],),
        lambda x: float(sum(x)),
        lambda x: sum(map(float, x)),
    ),
    "early-exit": (4000, normal, lambda x: np.argmax(x > 2.5), first_above),
    "garbage": (20000, normal, lambda x: len(x.tolist()), nodes),
    "product": (96, lambda n, rng: (rng.normal(size=(n, n)),), lambda a: a @ a, lambda a: np.einsum("ij,jk", a, a)),
}


def plain_ratio(size: int, inputs: Function, old: Function, new: Function, ahead: int) -> float:
    """Return new over old. Each kernel has loops of its own, and these alternate so that both see the same machine."""
    rng, seconds, calls = np.random.default_rng(1), [0.0, 0.0], [0, 0]
    for kernel in (old, new):
        kernel(*inputs(size, rng))
    for loop in range(20):
        kernel, end = (old, new)[loop % 2], time.monotonic() + PLAIN_SECONDS / 20
        while time.monotonic() < end:
            for arguments in [inputs(size, rng) for _ in range(ahead)]:
                start = time.perf_counter()
                result = kernel(*arguments)
                seconds[loop % 2] += time.perf_counter() - start
                calls[loop % 2] += 1
                del result
    return seconds[1] / calls[1] / (seconds[0] / calls[0])


def against_plain_loops() -> None:
    for name, (size, inputs, old, new) in OPERATIONS.items():
        benchmark = nb.Benchmark(name=name, inputs=inputs, reference=old, sizes=[size])
        (found,) = nb.versus(old, new, benchmark=benchmark, seconds=6)
        print(f"{name:12} versus {found.ratio} {found.detail}")
        for ahead in DRAWN_AHEAD:
            run = partial(subprocess.check_output, [sys.executable, "-c", PLAIN])
            loop = cloudpickle.dumps(partial(plain_ratio, size, inputs, old, new, ahead))
            ratios = [float(run(input=loop)) for _ in range(PROCESSES)]
            plain = statistics.median(ratios)
            loops = f"{plain:.3f} ({min(ratios):.3f} to {max(ratios):.3f})"
            print(f"{'':12} drawing {ahead} ahead {loops}: {(found.ratio or 0) / plain - 1:+.0%}", flush=True)


def beside_busy_processes(count: int, trials: int) -> None:
    size, inputs, _, kernel = OPERATIONS["product"]
    benchmark, verdicts = nb.Benchmark(name="product", inputs=inputs, reference=kernel, sizes=[size]), Counter[str]()
    with ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        for _ in range(trials):
            (found,) = nb.versus(kernel, kernel, benchmark=benchmark, seconds=1)
            verdicts[found.verdict] += 1
            print(found.ratio, found.verdict, found.detail, flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--busy", type=int, metavar="N")
    parser.add_argument("--trials", type=int, default=30)
    given = parser.parse_args()
    beside_busy_processes(given.busy, given.trials) if given.busy else against_plain_loops()
