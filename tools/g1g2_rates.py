"""Time g1g2's general right-hand side against DGEMM, and its run against N_t: python tools/g1g2_rates.py"""

import timeit
import warnings
from importlib import import_module

import numpy as np

import negfbench as nb
from negfbench.host.threads import limited_threads
from negfbench.measuring.conditions import Conditions
from negfbench.measuring.limits import measure_limits
from negfbench.model.samples import sample_system
from negfbench.timing.allocator import keep_freed_memory


def right_hand_side_seconds(size: int) -> float:
    system, rho0 = sample_system("general", size)
    module = import_module(".motion", nb.propagators()["g1g2"].evolve.__module__)
    motion = module.Motion(nb.Problem(system=system, rho0=rho0, dt=1, steps=1))
    y, slab = np.concatenate([rho0, np.eye(size), 0], axis=None), np.zeros(motion.shape)

    def evaluate() -> None:
        motion.source(0.0, y, slab)
        motion.rate(0.0, y, motion.read(slab, y))

    return min(timeit.repeat(evaluate, number=1, repeat=9))


def run_seconds(steps: int) -> float:
    case = nb.cases()["methane"]
    setup = case.build(case.size)
    return min(nb.propagate(setup.system, setup.rho0, case.dt, steps, "g1g2").settings["seconds"] for _ in range(3))


if __name__ == "__main__":
    # The GKBA lets methane's occupations stray at long times, which has no bearing on the cost.
    warnings.simplefilter("ignore", nb.PhysicsWarning)
    keep_freed_memory()
    with Conditions() as conditions:
        rate = measure_limits(conditions.worker(), conditions.core)["gemm_flops_per_second"]
    with limited_threads(1):
        print(f"DGEMM {rate / 1e9:.1f} GFLOP/s")
        for n in (24, 32, 40):
            print(f"N_b = {n}: {72 * n**5 / right_hand_side_seconds(n) / rate:.0%} of that, at 72 N⁵ flops")
        short, long = run_seconds(1000), run_seconds(10000)
        print(f"methane: {short:.2f} s for 1000 steps, {long:.2f} s for 10000, {long / short:.1f}×")
