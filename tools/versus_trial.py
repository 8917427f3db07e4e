"""Measure how often `negfbench versus` errs on this machine: python tools/versus_trial.py --help

Both sides are one kernel behind the same wrapper. NEW's spins after each call, for a share of that call's time.
"""

import argparse
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack

import negfbench as nb
from negfbench.host.ranks import usable_cores
from negfbench.toolkit import Array, Sigma


def register_slowed(name: str, kernel: str, slowdown: float) -> None:
    def factory(interaction: nb.Interaction, **_: object) -> Sigma:
        made = nb.self_energy(interaction, kernel)
        # On a device, it must have finished before the spinning starts.
        inner = made.on_device.run if made.on_device else made.implementation

        def sigma(G: Array, Gbar: Array) -> Array:
            start = time.perf_counter()
            result = inner(G, Gbar)
            until = start + (1 + slowdown) * (time.perf_counter() - start)
            while time.perf_counter() < until:
                pass
            return result

        return sigma

    nb.register(nb.Kernel(name=name, factory=factory, arrays=nb.kernels()[kernel].arrays))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--slowdown", type=float, default=0.0)
    add("--trials", type=int, default=20)
    add("--kernel", default="gemm")
    add("--size", type=int, default=16)
    add("--precision", type=float, default=0.01)
    add("--time", type=float)
    add("--busy", action="store_true", help="keep a busy loop running on every core")
    given = parser.parse_args()
    register_slowed("old", given.kernel, 0.0)
    register_slowed("new", given.kernel, given.slowdown)
    verdicts: Counter[str] = Counter()
    with ExitStack() as stack:
        for _ in range(usable_cores() * given.busy):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        for _ in range(given.trials):
            start = time.monotonic()
            (result,) = nb.versus(
                "old", "new", ["general"], [given.size], batches=[1], precision=given.precision, seconds=given.time
            )
            verdicts[result.verdict] += 1
            print(f"{result.ratio} ({result.low} to {result.high}) {result.verdict}, {result.pairs} pairs,", end=" ")
            print(f"{time.monotonic() - start:.1f} s", flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    main()
