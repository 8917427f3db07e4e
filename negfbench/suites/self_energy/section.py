"""How the cells of the self-energy are stored and shown."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from ...registry.record import DEFAULT_BENCHMARK, EXACT_TOLERANCE
from ...results.cells import DECLINED
from ...results.rankings import KernelCell
from ..ranking.section import RankingSection
from .workload import SigmaCell


class SigmaSection(RankingSection):
    name = DEFAULT_BENCHMARK
    cell = SigmaCell
    position = 0
    subject_name = "interaction"
    shows_batch = True
    colours = MappingProxyType(
        {"einsum": 0, "gemm": 1, "numba": 2, "loop": 3, "opt_einsum": 4, "cpp": 8, "sparse": 11, "stochastic": 7}
    )
    history = MappingProxyType(
        {
            "kernels.Steady.track_relative": "kernels",
            "kernels.Hydrogen.track_relative": "real integrals",
            "kernels.SelfEnergy.time_batch": "kernels",
        }
    )

    def reads(self, entry: Mapping[str, Any]) -> bool:
        return bool(entry.get("benchmark", self.name) == self.name)

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Earlier releases told these things only by the error, and in words."""
        implied = {
            "approximate": (entry.get("error") or 0) > EXACT_TOLERANCE,
            "handed_on": entry["status"] == "ok" and bool(entry.get("detail")),
            "reason": DECLINED if "declines this interaction" in str(entry.get("detail")) else "",
        }
        return implied | entry

    def workloads_of(self, cells: Sequence[KernelCell]) -> str:
        return ""
