"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels."""

from typing import Any

from negfbench_harness.harness.history.chain import track
from negfbench_harness.harness.history.series import Series
from negfbench_harness.suites.gf2 import GF2_SUITE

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
        series = Series(
            name="states",
            parameters=self.params,
            suite=GF2_SUITE,
            choices=lambda key: {"interactions": [key[1]], "sizes": [key[2]], "gf2": BETA},
            known=lambda key: PUBLISHED_ENERGY,
            settings=repr(BETA),
            has_runs=True,
        )
        return track(series)

    def track_relative(self, times: Any, kernel: str, case: str, size: int) -> Any:
        return times[kernel, case, size].relative()
