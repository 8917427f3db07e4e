"""Checks for propagators.

A propagator is allowed a few times its own step error, which is estimated by halving dt.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...errors import Unsupported
from ...evaluating.adapter import SelfEnergy
from ...evaluating.eligible import BASELINE_KERNEL
from ...model.interactions import KINDS, Diagonal, Symmetric
from ...model.samples import sample_system
from ...model.second_born import literal_sigma
from ...model.system import System
from ...model.validation import Array, dagger
from ...propagating.driver import solve
from ...propagating.posing import pose
from ...propagating.trajectory import Run
from ...registry.loading import kernels
from ...registry.problem import Setup
from ...registry.records import Propagator
from ...toolkit.multistep import unitary
from .check import Check, require
from .for_kernels import LITERAL_KERNEL

SIZE = 3
DURATION = 1.0
# With one filled orbital, the bubble and the exchange term start out equal, and either could stand for both.
SIZE_FOR_DIAGRAMS = 4
STEPS = 20
FLOOR = 1e-6
# A propagator whose results jump about with dt has no step error to plead.
LARGEST_ALLOWANCE = 0.25


def propagator_checks(propagator: Propagator, installed: list[Propagator]) -> list[Check]:
    tests: dict[str, Callable[[], str]] = {"free motion": partial(_free_motion, propagator)}
    # Only the later of two is blamed for a disagreement, so a newcomer cannot fail the established one.
    peer = next(other for other in [*installed, propagator] if other.equations == propagator.equations)
    for kind in KINDS:
        tests[f"onset {kind}"] = partial(_onset, propagator, kind)
        tests[f"conservation {kind}"] = partial(_conservation, propagator, kind)
        if peer.name != propagator.name:
            tests[f"agreement {kind}"] = partial(_agreement, propagator, peer, kind)
    if propagator.order:
        tests["order"] = partial(_order, propagator)
    return [Check(propagator.name, name, test) for name, test in tests.items()]


def _setup(kind: str, size: int = SIZE) -> Setup:
    system, rho0 = sample_system(kind, size)
    return Setup(system=system, rho0=rho0)


def _run(propagator: Propagator, setup: Setup, steps: int, duration: float = DURATION) -> Run:
    kernel = kernels().get(BASELINE_KERNEL, LITERAL_KERNEL)
    sigma = SelfEnergy(kernel, setup.system.interaction) if propagator.takes_kernel else None
    try:
        return solve(pose(setup, duration / steps, steps, propagator), propagator, sigma)
    except Unsupported as reason:
        raise AssertionError(f"only kernels may decline a check: {reason}") from None


def _final_state(propagator: Propagator, setup: Setup) -> tuple[Array, float]:
    """ρ at the end, and the error that is allowed in it."""
    coarse, fine = (_run(propagator, setup, steps).rho[-1] for steps in (STEPS, 2 * STEPS))
    return fine, min(LARGEST_ALLOWANCE, FLOOR + 3 * np.abs(fine - coarse).max())


def _free_motion(propagator: Propagator) -> str:
    """With no interaction and the drive t·h, ρ(t) = u ρ₀ u† with u = exp(−i h (t + t²/2))."""
    generic = _setup("diagonal")
    h = generic.system.h
    setup = Setup(system=System(h, Diagonal(np.zeros(SIZE))), rho0=generic.rho0, drive=lambda t: t * h)
    found, allowed = _final_state(propagator, setup)
    u = unitary(h * (DURATION + DURATION**2 / 2))
    error = np.abs(found - u @ setup.rho0 @ dagger(u)).max()
    require(error <= allowed, f"free motion is off by {error:.1e}; check the sign of −i[h, ρ] and the drive")
    return f"error {error:.0e}"


def _onset(propagator: Propagator, kind: str) -> str:
    """At first J = t J′ in every second-order theory, which lowers tr ρ² by t² tr[ρ (J′ + J′†)]."""
    setup, duration = _setup(kind, SIZE_FOR_DIAGRAMS), 0.02
    if isinstance(interaction := setup.system.interaction, Symmetric):
        # A seeded V is nearly on-site plus a constant, for which the two terms are equal too.
        neighbours = np.eye(SIZE_FOR_DIAGRAMS, k=1) + np.eye(SIZE_FOR_DIAGRAMS, k=-1)
        setup = replace(setup, system=System(setup.system.h, Symmetric(3 * interaction.V * neighbours)))
    lesser, greater = 1j * setup.rho0, 1j * (setup.rho0 - np.eye(SIZE_FOR_DIAGRAMS))
    sigma = partial(literal_sigma, setup.system.interaction)
    slope = sigma(greater, lesser) @ lesser - sigma(lesser, greater) @ greater
    expected = 2 * duration**2 * np.trace(setup.rho0 @ slope).real
    rho = _run(propagator, setup, 2 * STEPS, duration).rho[-1]
    ratio = np.trace(setup.rho0 @ setup.rho0 - rho @ rho).real / expected
    require(
        abs(ratio - 1) < 0.1,
        f"correlations build up at {ratio:.2f} times the right rate; check J + J†, the bubble and the exchange",
    )
    return f"rate {ratio:.3f} of the exact one"


def _conservation(propagator: Propagator, kind: str) -> str:
    coarse, fine = (_run(propagator, _setup(kind), steps) for steps in (STEPS, 2 * STEPS))
    asymmetry = np.abs(fine.rho - dagger(fine.rho)).max()
    require(asymmetry <= FLOOR, f"ρ departs from Hermitian by {asymmetry:.1e}")
    for name, drifts in (
        ("particle number", [np.ptp(run.particle_number) for run in (coarse, fine)]),
        ("energy", [run.energy_drift for run in (coarse, fine)]),
    ):
        require(
            drifts[1] <= max(FLOOR, 0.7 * drifts[0]),
            f"the {name} drifts by {drifts[1]:.1e}, and halving dt does not mend it",
        )
    return f"energy drift {fine.energy_drift:.0e}"


def _driven(kind: str, size: int = SIZE) -> Setup:
    probe = np.diag(np.linspace(1, -1, size))
    return replace(
        _setup(kind, size),
        drive=lambda t: np.sin(2 * t) * probe,
        ramp=lambda t: 1 - np.exp(-2 * t),
        ramp_mean_field=True,
    )


def _agreement(propagator: Propagator, peer: Propagator, kind: str) -> str:
    setup = _driven(kind, SIZE_FOR_DIAGRAMS)
    (ours, our_error), (theirs, their_error) = (_final_state(each, setup) for each in (propagator, peer))
    difference = np.abs(ours - theirs).max()
    require(
        difference <= our_error + their_error,
        f"it is {difference:.1e} from {peer.name}, which also claims the {peer.equations} equations",
    )
    return f"{difference:.0e} from {peer.name}"


def _order(propagator: Propagator) -> str:
    assert propagator.order
    coarse, middle, fine = (_run(propagator, _driven("general"), k * STEPS).rho[-1] for k in (1, 2, 4))
    first, second = np.abs(coarse - middle).max(), np.abs(middle - fine).max()
    if first < 1e-11:
        return "converged to rounding at the coarsest step"
    order = np.log2(first / second)
    require(order >= propagator.order - 0.3, f"it converges at order {order:.2f} but claims {propagator.order}")
    return f"order {order:.2f}"
