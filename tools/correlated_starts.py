"""The figures of docs/performance.md on correlated states. The last needs PySCF, and takes two minutes."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.harness.workers.allocator import keep_freed_memory

TURNS = 5


def cost_of_a_thermal_start(case: str, beta: float) -> None:
    system = nb.cases()[case].build(10).system
    state = nb.equilibrium(system, "kbe", beta=beta)
    runs = [partial(nb.propagate, system, start, 0.02, 200, "kbe") for start in (state.rho, state)]
    seconds = np.empty((TURNS, 2))
    for turn in range(TURNS):
        for which in (turn % 2, 1 - turn % 2):
            started = time.perf_counter()
            runs[which]()
            seconds[turn, which] = time.perf_counter() - started
    plain, thermal = seconds.min(axis=0)
    print(
        f"{case}, β = {beta:g}: {plain:.2f} s, and {thermal:.2f} s from its state; ratios",
        seconds[:, 1] / seconds[:, 0],
    )


def drift_at_rest() -> None:
    system = nb.cases()["hubbard"].build(4).system
    state = nb.equilibrium(system, "kbe", beta=20)
    for dt in (0.1, 0.05, 0.025):
        run = nb.propagate(system, state, dt, round(20 / dt), "kbe")
        print(f"dt = {dt}: ρ drifts by {np.abs(run.rho - state.rho).max():.1e}")


def occupations_of_water() -> None:
    import pyscf

    molecule = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="6-31g", verbose=0)
    system = nb.from_pyscf(molecule.RHF().run(), frozen_core=1)
    starts: list[tuple[str, Any, str]] = [
        ("thermal", nb.equilibrium(system, "kbe", beta=100), "kbe"),
        ("Hartree-Fock", nb.hartree_fock(system).rho, "g1g2"),
        ("switched", nb.equilibrium(system, "g1g2"), "g1g2"),
    ]
    for name, start, propagator in starts:
        occupations = nb.propagate(system, start, 0.1, 500, propagator).natural_occupations
        print(
            f"{propagator} from the {name} state: occupations from {occupations.min():.4f} to {occupations.max():.4f}"
        )


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore", nb.PhysicsWarning)
    with threadpool_limits(1):
        for case, beta in (("hubbard", 20), ("hubbard", 100), ("methane", 100)):
            cost_of_a_thermal_start(case, beta)
        drift_at_rest()
        occupations_of_water()
