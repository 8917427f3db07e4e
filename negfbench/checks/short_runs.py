"""The runs behind the checks of propagators.

A propagator is allowed a few times its own step error, which is estimated by halving dt.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import Unsupported
from ..evaluating.adapter import SelfEnergy, for_system
from ..evaluating.kernel_roles import BASELINE_KERNEL
from ..harness.checking import require
from ..model.system import System
from ..model.validation import Array
from ..propagating.driver import solve
from ..propagating.problems import make_problem
from ..propagating.run import Run
from ..registry.listings import kernels
from ..registry.problem import Setup
from ..registry.records import Propagator
from .for_kernels import LITERAL_KERNEL

DURATION = 1.0
STEPS = 20
FLOOR = 1e-6
TOLERANCES = 100
# A propagator whose results jump about with dt has no step error to plead.
LARGEST_ALLOWANCE = 0.25


def floor_of(propagator: Propagator) -> float:
    """Return the defect that needs no excuse. An adaptive propagator's `tolerance` bounds each of its many steps."""
    tolerance = propagator.options.get("tolerance")
    return max(FLOOR, min(TOLERANCES * tolerance, LARGEST_ALLOWANCE)) if isinstance(tolerance, float) else FLOOR


def plain_kernel(propagator: Propagator, system: System) -> SelfEnergy | None:
    kernel = kernels().get(BASELINE_KERNEL, LITERAL_KERNEL)
    return for_system(SelfEnergy(kernel, system.kernel_interaction), system) if propagator.takes_kernel else None


def short_run(propagator: Propagator, setup: Setup, steps: int, duration: float = DURATION) -> Run:
    sigma = plain_kernel(propagator, setup.system)
    try:
        return solve(make_problem(setup, duration / steps, steps, propagator), propagator, sigma)
    except Unsupported as reason:
        raise AssertionError(f"only kernels may decline a check: {reason}") from None


def final_state(propagator: Propagator, setup: Setup) -> tuple[Array, float]:
    """ρ at the end, and the error that is allowed in it."""
    coarse, fine = (short_run(propagator, setup, steps).rho[-1] for steps in (STEPS, 2 * STEPS))
    return fine, min(LARGEST_ALLOWANCE, floor_of(propagator) + 3 * np.abs(fine - coarse).max())


def require_conserved(propagator: Propagator, what: str, drifts: Sequence[float]) -> None:
    """`drifts` are at dt and at half of it."""
    require(
        drifts[1] <= max(floor_of(propagator), 0.7 * drifts[0]),
        f"the {what} drifts by {drifts[1]:.1e}, and halving dt does not mend it",
    )


def require_agreement(propagator: Propagator, peer: Propagator, setup: Setup) -> str:
    (ours, our_error), (theirs, their_error) = (final_state(each, setup) for each in (propagator, peer))
    difference = np.abs(ours - theirs).max()
    require(
        difference <= our_error + their_error,
        f"it is {difference:.1e} from {peer.name}, which also claims the {peer.equations} equations",
    )
    return f"{difference:.0e} from {peer.name}"
