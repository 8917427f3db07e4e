"""Checks for propagators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...model.interactions import KINDS, Diagonal, Symmetric
from ...model.samples import sample_system
from ...model.second_born import literal_sigma
from ...model.system import System
from ...model.validation import dagger
from ...registry.problem import Setup
from ...registry.records import Propagator
from ...toolkit.multistep import unitary
from .check import Check, require
from .for_states import state_checks
from .short_runs import DURATION, FLOOR, STEPS, final_state, require_agreement, require_conserved, short_run

SIZE = 3
# With one filled orbital, the bubble and the exchange term start out equal, and either could stand for both.
SIZE_FOR_DIAGRAMS = 4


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
    tests |= state_checks(propagator, peer)
    return [Check(propagator.name, name, test) for name, test in tests.items()]


def _setup(kind: str, size: int = SIZE) -> Setup:
    system, rho0 = sample_system(kind, size)
    return Setup(system=system, rho0=rho0)


def _free_motion(propagator: Propagator) -> str:
    """With no interaction and the drive t·h, ρ(t) = u ρ₀ u† with u = exp(−i h (t + t²/2))."""
    generic = _setup("diagonal")
    h = generic.system.h
    setup = Setup(system=System(h, Diagonal(np.zeros(SIZE))), rho0=generic.rho0, drive=lambda t: t * h)
    found, allowed = final_state(propagator, setup)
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
    rho = short_run(propagator, setup, 2 * STEPS, duration).rho[-1]
    ratio = np.trace(setup.rho0 @ setup.rho0 - rho @ rho).real / expected
    require(
        abs(ratio - 1) < 0.1,
        f"correlations build up at {ratio:.2f} times the right rate; check J + J†, the bubble and the exchange",
    )
    return f"rate {ratio:.3f} of the exact one"


def _conservation(propagator: Propagator, kind: str) -> str:
    coarse, fine = (short_run(propagator, _setup(kind), steps) for steps in (STEPS, 2 * STEPS))
    asymmetry = np.abs(fine.rho - dagger(fine.rho)).max()
    require(asymmetry <= FLOOR, f"ρ departs from Hermitian by {asymmetry:.1e}")
    require_conserved("particle number", [np.ptp(run.particle_number) for run in (coarse, fine)])
    require_conserved("energy", [run.energy_drift for run in (coarse, fine)])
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
    return require_agreement(propagator, peer, _driven(kind, SIZE_FOR_DIAGRAMS))


def _order(propagator: Propagator) -> str:
    assert propagator.order
    coarse, middle, fine = (short_run(propagator, _driven("general"), k * STEPS).rho[-1] for k in (1, 2, 4))
    first, second = np.abs(coarse - middle).max(), np.abs(middle - fine).max()
    if first < 1e-11:
        return "converged to rounding at the coarsest step"
    order = np.log2(first / second)
    require(order >= propagator.order - 0.3, f"it converges at order {order:.2f} but claims {propagator.order}")
    return f"order {order:.2f}"
