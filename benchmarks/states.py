"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels."""

from typing import Any

from negfbench_harness.measuring.conditions import Conditions
from negfbench_harness.measuring.solve_contest import SolveContest
from negfbench_harness.timing.entrant import Entrant
from negfbench_harness.timing.plugin import Plugin, timed_package
from negfbench_harness.tracking import SteadyTime, run_passes

from .working_tree import declared_names

CASE, SIZE, BETA = "hydrogen", 10, 100.0
# Motta et al., Phys. Rev. X 7, 031059, and how far a result may be from it.
PUBLISHED_ENERGY = (-5.37112, 5e-5)
# An estimate needs a sample count, and `sparse` hands an exact Σ of these integrals on.
KERNELS = [name for name in declared_names("Kernel") if name not in ("stochastic", "sparse")]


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
            present = [name for name in self.params[0] if name in nb.kernels()]
            entrants = [Entrant(name, Plugin(name), conditions.worker()) for name in present]
            system = nb.cases()[CASE].build(SIZE).system
            contest = SolveContest(entrants, CASE, system, BETA, conditions.run_limit, known_energy=PUBLISHED_ENERGY)
            return {name: cell for (name, _), cell in run_passes([contest], conditions).items()}

    def track_relative(self, cells: Any, kernel: str, case: str, size: int) -> Any:
        return SteadyTime(cells.get(kernel)).relative()
