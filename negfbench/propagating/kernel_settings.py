"""What a run stores about its kernel."""

from typing import Any

import numpy as np

from ..evaluating.adapter import SelfEnergy
from ..evaluating.sigma_call import SigmaCall
from ..model.samples import FreeMotion
from ..registry.problem import Problem
from .resolution import fock_matrix
from .trajectory import Run

PAIRS_OF_TIMES = 4


def kernel_settings(sigma: SelfEnergy, problem: Problem, earlier: Run | None) -> dict[str, Any]:
    before = earlier.settings if earlier else {}
    settings: dict[str, Any] = {"kernel_options": sigma.options}
    if sigma.provenance:
        settings["kernel_build"] = dict(sigma.provenance())
    if sigma.approximate or before.get("approximate"):
        # A run keeps the mark and the error of its worst kernel, whichever it goes on with.
        error = _estimated_error(sigma, problem) if sigma.approximate else 0.0
        settings |= {"approximate": True, "kernel_error": max(error, before.get("kernel_error", 0.0))}
    others = list(before.get("earlier_kernels", []))
    if before.get("kernel") not in (None, sigma.kernel):
        others.append(before["kernel"])
    return settings | ({"earlier_kernels": others} if others else {})


def _estimated_error(sigma: SelfEnergy, problem: Problem) -> float:
    """By probes, since one exact Σ may cost more than the run can afford."""
    motion = FreeMotion(fock_matrix(problem), problem.rho0)
    call = SigmaCall(problem.system.kernel_interaction, PAIRS_OF_TIMES, motion=motion)
    return min(call.error((sigma.bare or sigma)(call.G, call.Gbar)), float(np.finfo(float).max))
