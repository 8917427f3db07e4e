"""Time runs on one rank and on two: python tools/mpi_scaling.py (needs mpiexec and two cores)

Every rank has one thread.
"""

import json
import os
import subprocess
import sys
import time
import tracemalloc
from typing import Any

import numpy as np

import negfbench as nb
from negfbench.harness.workers.allocator import keep_freed_memory
from negfbench.model.samples import sample_system

SIZE = 32
RUNS = {"gkba": "methane, 1000 steps", "g1g2": f"N_b = {SIZE}, to t = 0.3"}


def one_run(propagator: str) -> None:
    """The side that runs under mpiexec."""
    from mpi4py import MPI

    keep_freed_memory()
    comm = MPI.COMM_WORLD
    if propagator == "gkba":
        setup = nb.cases()["methane"].build(10)
        system, rho0, steps = setup.system, setup.rho0, 1000
    else:
        (system, rho0), steps = sample_system("general", SIZE), 6
    # Each evaluation of the right-hand side makes one reduction, so counting those counts the evaluations.
    counting = CountingComm(comm)
    tracemalloc.start()
    nb.propagate(system, rho0, 1e-6, 1, propagator, comm=comm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    comm.Barrier()
    start = time.perf_counter()
    run = nb.propagate(system, rho0, 0.05, steps, propagator, comm=counting)
    facts = {"seconds": time.perf_counter() - start, "peak": peak, "reductions": counting.reductions}
    if comm.rank == 0:
        print(json.dumps(facts | {"rho": run.rho[-1].view(float).tolist()}))


class CountingComm:
    def __init__(self, comm: Any) -> None:
        self.comm, self.reductions = comm, 0

    def __getattr__(self, name: str) -> Any:
        self.reductions += name == "Allreduce"
        return getattr(self.comm, name)


def launch(ranks: int, propagator: str) -> dict[str, Any]:
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, propagator]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    return dict(json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout))


def main() -> None:
    for propagator in RUNS:
        one, two = launch(1, propagator), launch(2, propagator)
        print(
            f"{propagator}, {RUNS[propagator]}: {one['seconds']:.1f} s on 1 rank, {two['seconds']:.1f} s on 2,", end=" "
        )
        print(f"{one['seconds'] / two['seconds']:.2f}×; max Δρ {np.abs(np.subtract(one['rho'], two['rho'])).max():.0e}")
        if propagator == "g1g2":
            flops = two["reductions"] * 39 * SIZE**5
            print(f"  {two['reductions']} evaluations; GFLOP/s per rank, stepper included:", end=" ")
            print(f"{flops / one['seconds'] / 1e9:.1f} and {flops / two['seconds'] / 2e9:.1f}")
            print(f"  peak memory of the run per rank: {one['peak'] / 2**20:.0f} and {two['peak'] / 2**20:.0f} MiB")


if __name__ == "__main__":
    one_run(sys.argv[1]) if len(sys.argv) == 2 else main()
