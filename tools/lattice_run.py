"""Time the case `square` from its thermal state, as a whole job: python tools/lattice_run.py --help

It prints 2 tr(h₀ ρ) / L² at t = 5, which other codes give too. OMP_NUM_THREADS sets the threads.
"""

import argparse
import resource
import time

import numpy as np

import negfbench as nb

PROBED_TIME = 5.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", type=int)
    parser.add_argument("steps", type=int)
    parser.add_argument("--dt", type=float, default=0.025)
    parser.add_argument("--out", help="also save the run, with checkpoints, tables and plots")
    given = parser.parse_args()
    size, start = given.side**2, time.perf_counter()
    run = nb.run_case("square", size=size, steps=given.steps, dt=given.dt, equilibrium={"beta": 2}, out=given.out)
    seconds, kilobytes = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    kinetic = run.expectation(nb.cases()["square"].build(size).system.h) / size
    point = np.abs(run.times - PROBED_TIME).argmin()
    print(f"{seconds:.1f} s, {kilobytes * 1024 / 1e9:.2f} GB; {kinetic[point]:.8f} at t = {run.times[point]:g}")


if __name__ == "__main__":
    main()
