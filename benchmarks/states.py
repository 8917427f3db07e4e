"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels."""

from typing import Any

from negfbench_harness.harness.candidates import by_name, timed_package
from negfbench_harness.harness.conditions import Conditions
from negfbench_harness.suites.gf2.workload import SolveWorkload
from negfbench_harness.tracking.steady import SteadyTime, run_passes

from .working_tree import SIGMA_KERNELS

CASE, SIZE, BETA = "hydrogen", 10, 100.0
# Motta et al., Phys. Rev. X 7, 031059, and how far a result may be from it.
PUBLISHED_ENERGY = (-5.37112, 5e-5)
# This one hands an exact Σ of these integrals on.
KERNELS = [name for name in SIGMA_KERNELS if name != "sparse"]


class GF2:
    params = (KERNELS, [CASE], [SIZE])
    param_names = ("kernel", "case", "N_b")
    version = "1"
    timeout = 1800
    unit = "yardsticks"

    def setup_cache(self) -> Any:
        nb = timed_package()
        if not hasattr(nb, "equilibrium"):
            return {}
        with Conditions(with_runs=True) as conditions:
            workload = SolveWorkload(
                runners=conditions.runners([by_name(name) for name in self.params[0] if name in nb.kernels()]),
                label=CASE,
                system=nb.cases()[CASE].build(SIZE).system,
                beta=BETA,
                limit=conditions.run_limit,
                known_energy=PUBLISHED_ENERGY,
            )
            return {cell.candidate: cell for cell in run_passes([workload], conditions).values()}

    def track_relative(self, cells: Any, kernel: str, case: str, size: int) -> Any:
        return SteadyTime(cells.get(kernel)).relative()
