"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels."""

from collections.abc import Sequence
from typing import Any

from negfbench_harness.harness.candidates import Candidate, timed_package
from negfbench_harness.harness.checkouts import Checkout
from negfbench_harness.harness.conditions import Conditions
from negfbench_harness.harness.runner import Runner
from negfbench_harness.suites.gf2.workload import SolveWorkload
from negfbench_harness.tracking.series import Key, Series, if_present
from negfbench_harness.tracking.steady import track

from .working_tree import SIGMA_KERNELS

CASE, SIZE, BETA = "hydrogen", 10, 100.0
# Motta et al., Phys. Rev. X 7, 031059, and how far a result may be from it.
PUBLISHED_ENERGY = (-5.37112, 5e-5)
# This one hands an exact Σ of these integrals on.
KERNELS = [name for name in SIGMA_KERNELS if name != "sparse"]


class _Solutions(Series):
    name, has_runs, settings = "states", True, repr(BETA)

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        nb = timed_package()
        return if_present(key[0], nb.kernels()) if hasattr(nb, "equilibrium") else None

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> SolveWorkload:
        _, case, size = key
        system = timed_package().cases()[case].build(size).system
        return SolveWorkload(
            runners=runners,
            label=case,
            system=system,
            beta=BETA,
            limit=conditions.run_limit,
            known_energy=PUBLISHED_ENERGY,
        )


class GF2:
    params = (KERNELS, [CASE], [SIZE])
    param_names = ("kernel", "case", "N_b")
    version = "1"
    timeout = 1800
    unit = "yardsticks"

    def setup_cache(self) -> Any:
        return track(_Solutions(*self.params))

    def track_relative(self, times: Any, kernel: str, case: str, size: int) -> Any:
        return times[kernel, case, size].relative()
