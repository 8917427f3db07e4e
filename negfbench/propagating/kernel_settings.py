"""What a run stores about its kernel."""

from typing import Any

import numpy as np

from ..evaluating.adapter import SelfEnergy, for_system
from ..evaluating.by_name import self_energy
from ..evaluating.kernel_roles import BASELINE_KERNEL
from ..evaluating.sigma_call import EXPONENTS, SigmaCall
from ..host.paths import shortened
from ..model.interactions import Symmetric
from ..model.spin import GENERAL_FACTOR, bubble
from ..registry.problem import Problem, Setup
from .resolution import free_motion
from .trajectory import Trajectory

PAIRS_OF_TIMES = 4
CHEAP_TERMS = 5e7
FADED = 0.25


def kernel_settings(sigma: SelfEnergy, problem: Problem, earlier: Trajectory | None) -> dict[str, Any]:
    before = earlier.settings if earlier else {}
    settings: dict[str, Any] = {"kernel_options": sigma.options}
    if sigma.provenance:
        settings["kernel_build"] = shortened(dict(sigma.provenance()))
    if sigma.approximate or "kernel_error" in before:
        # A run keeps the mark and the error of its worst kernel, whichever it goes on with.
        error = estimated_error(sigma, problem) if sigma.approximate else 0.0
        settings |= {"approximate": True, "kernel_error": max(error, before.get("kernel_error", 0.0))}
    others = list(before.get("earlier_kernels", []))
    if before.get("kernel") not in (None, sigma.kernel):
        others.append(before["kernel"])
    return settings | ({"earlier_kernels": others} if others else {})


def estimated_error(sigma: SelfEnergy, problem: Setup) -> float:
    """At the worst of some pairs of times. Where the exact Σ may cost more than the run can afford, by probes."""
    system = problem.system
    is_cheap = system.size ** EXPONENTS[system.interaction.kind] < CHEAP_TERMS
    call = SigmaCall(system.kernel_interaction, PAIRS_OF_TIMES * (4 if is_cheap else 1), motion=free_motion(problem))
    found = sigma(call.G, call.Gbar)
    if not np.isfinite(found).all():
        return float(np.finfo(float).max)
    if is_cheap:
        exact = for_system(self_energy(system.kernel_interaction, BASELINE_KERNEL), system)(call.G, call.Gbar)
    elif not system.spin_orbitals:
        found, exact = call.probed(found).T, call.expected.T
    elif isinstance(system.interaction, Symmetric):
        exact = call.expected - call.probed(bubble(system.interaction.V, call.G, call.Gbar))
        found, exact = call.probed(found).T, exact.T
    else:
        found, exact = call.probed(found).T, GENERAL_FACTOR * call.expected.T
    sizes, errors = (np.abs(each).reshape(len(found), -1).max(axis=1) for each in (exact, found - exact))
    # Σ fades as its two times part, and its error does not.
    return float(np.max(errors / np.maximum(sizes, FADED * sizes.max() + 1e-300)))
