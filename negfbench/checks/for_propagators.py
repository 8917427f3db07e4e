"""Checks for propagators."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..harness.candidates import Candidate
from ..harness.checking import Check, require
from ..model.diagrams import DIAGRAMS
from ..model.interactions import KINDS, Diagonal
from ..model.samples import sample_system
from ..model.system import System
from ..model.validation import dagger
from ..propagating.abilities import is_same_solver, peer_of, solved_diagram
from ..registry.listings import propagators
from ..registry.problem import Setup
from ..registry.records import Propagator
from ..toolkit.multistep import unitary
from .for_diagrams import SIZE_FOR_DIAGRAMS, onset, spin_orbitals, terms
from .for_states import state_checks
from .short_runs import DURATION, FLOOR, STEPS, final_state, require_agreement, require_conserved, short_run

SIZE = 3


def propagator_checks(candidate: Candidate) -> list[Check]:
    """Its first diagram gets all checks, and each further one those of the physics, under its name."""
    propagator, installed = candidate.record, list(propagators().values())
    if propagator.order and propagator.options != candidate.plain.options:
        # Its order is stated for its defaults. With other options, it must still converge.
        propagator = replace(propagator, order=1)
    tests = _of_one_diagram(propagator, installed, first=True)
    for diagram in propagator.diagrams[1:]:
        found = _of_one_diagram(_solving(propagator, diagram), installed, first=False)
        tests |= {f"{name} {diagram}": test for name, test in found.items()}
    return [Check(propagator.name, name, test) for name, test in tests.items()]


def _solving(propagator: Propagator, diagram: str | None) -> Propagator:
    """With this diagram as its default."""
    return propagator if diagram not in propagator.diagrams[1:] else replace(propagator, diagrams=(str(diagram),))


def _of_one_diagram(propagator: Propagator, installed: list[Propagator], first: bool) -> dict[str, Callable[[], str]]:
    diagram = solved_diagram(propagator, None)
    peer = _solving(peer_of(propagator, installed), diagram)
    tests: dict[str, Callable[[], str]] = {"free motion": partial(_free_motion, propagator)} if first else {}
    for kind in KINDS:
        # Of a diagram that is not known here, only the conservation laws are.
        if diagram in (None, *DIAGRAMS):
            tests[f"onset {kind}"] = partial(onset, propagator, kind)
        if len(DIAGRAMS.get(str(diagram), ())) > 1:
            tests[f"terms {kind}"] = partial(terms, propagator, kind)
        tests[f"conservation {kind}"] = partial(_conservation, propagator, kind)
        if not is_same_solver(peer, propagator):
            tests[f"agreement {kind}"] = partial(_agreement, propagator, peer, kind)
        if propagator.spin_orbitals and kind != "diagonal":
            tests[f"spin {kind}"] = partial(spin_orbitals, propagator, kind)
    if propagator.order:
        tests["order"] = partial(_order, propagator)
    return tests | (state_checks(propagator, peer) if first else {})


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


def _conservation(propagator: Propagator, kind: str) -> str:
    coarse, fine = (short_run(propagator, _setup(kind), steps) for steps in (STEPS, 2 * STEPS))
    asymmetry = np.abs(fine.rho - dagger(fine.rho)).max()
    require(asymmetry <= FLOOR, f"ρ departs from Hermitian by {asymmetry:.1e}")
    require_conserved(propagator, "particle number", [np.ptp(run.particle_number) for run in (coarse, fine)])
    require_conserved(propagator, "energy", [run.energy_drift for run in (coarse, fine)])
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
