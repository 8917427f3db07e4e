"""Checks that tell one approximation from another, and those of spin orbitals."""

from dataclasses import replace

import numpy as np

from ..harness.checking import require
from ..model.diagrams import DIAGRAMS, direct_source, literal_rho
from ..model.interactions import Symmetric
from ..model.samples import sample_system
from ..model.second_born import literal_terms
from ..model.spin import for_both_spins
from ..model.system import changed, in_spin_orbitals, scaled
from ..model.validation import Array
from ..registry.problem import Setup
from ..registry.records import Propagator
from .short_runs import DURATION, STEPS, final_state, require_conserved, short_run

# With one filled orbital, the bubble and the exchange term start out equal, and either could stand for both.
SIZE_FOR_DIAGRAMS = 4
# Ways of solving one diagram, such as the GKBA and the two-time equations, differ only from the fourth order on.
WEAK = 0.25
SHARE_OF_A_TERM = 0.3


def _telling_setup(kind: str, size: int) -> Setup:
    system, rho0 = sample_system(kind, size)
    if isinstance(interaction := system.interaction, Symmetric):
        # A seeded V is nearly on-site plus a constant, for which bubble and exchange are equal too.
        neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
        system = changed(system, interaction=Symmetric(3 * interaction.V * neighbours))
    return Setup(system=system, rho0=rho0)


def onset(propagator: Propagator, kind: str) -> str:
    """At first J = t J′, from the terms of second order. That lowers tr ρ² by t² tr[ρ (J′ + J′†)]."""
    setup, duration = _telling_setup(kind, SIZE_FOR_DIAGRAMS), 0.02
    has_exchange = not propagator.diagrams or direct_source not in DIAGRAMS[propagator.diagrams[0]]

    def sigma(G: Array, Gbar: Array) -> Array:
        bubble, exchange = literal_terms(setup.system.interaction.dense(), G, Gbar)
        return 2 * bubble - has_exchange * exchange

    lesser, greater = 1j * setup.rho0, 1j * (setup.rho0 - np.eye(SIZE_FOR_DIAGRAMS))
    slope = sigma(greater, lesser) @ lesser - sigma(lesser, greater) @ greater
    expected = 2 * duration**2 * np.trace(setup.rho0 @ slope).real
    rho = short_run(propagator, setup, 2 * STEPS, duration).rho[-1]
    ratio = np.trace(setup.rho0 @ setup.rho0 - rho @ rho).real / expected
    require(
        abs(ratio - 1) < 0.1,
        f"correlations build up at {ratio:.2f} times the right rate; check J + J†, the bubble and the exchange",
    )
    return f"rate {ratio:.3f} of the exact one"


def terms(propagator: Propagator, kind: str) -> str:
    """At weak coupling, ρ lies far nearer to the diagram's plain equations than to those without one of its terms.

    A missing term keeps its share as the coupling falls, and a difference of a higher order loses it.
    """
    error, step_error, least, effect = _against_terms(propagator, kind, WEAK)
    # At half the coupling a term is worth an eighth, which must still stand out from the error of the steps.
    if error > step_error + SHARE_OF_A_TERM * effect and effect > 80 * step_error:
        error, step_error, least, effect = _against_terms(propagator, kind, WEAK / 2)
    require(
        error <= step_error + SHARE_OF_A_TERM * effect,
        f"ρ is {error:.1e} from that of {propagator.diagrams[0]}, whose {least} term is worth {effect:.1e}",
    )
    return f"{error:.0e} off, where its {least} term is worth {effect:.0e}"


def _against_terms(propagator: Propagator, kind: str, coupling: float) -> tuple[float, float, str, float]:
    """The error of ρ, what its steps may explain of that, and the weakest term with its effect."""
    setup = _telling_setup(kind, 3)
    setup = replace(setup, system=scaled(setup.system, coupling))
    source, *resummed = DIAGRAMS[propagator.diagrams[0]]
    expected = literal_rho(setup.system, setup.rho0, [source, *resummed], DURATION)
    effects = {}
    for term in resummed:
        others = [source, *(each for each in resummed if each is not term)]
        effects[term.__name__] = np.abs(literal_rho(setup.system, setup.rho0, others, DURATION) - expected).max()
    found, step_error = final_state(propagator, setup)
    least = min(effects, key=effects.__getitem__)
    return np.abs(found - expected).max(), step_error, least, effects[least]


def spin_orbitals(propagator: Propagator, kind: str) -> str:
    """A closed shell moves alike in either basis. Energy is conserved where h mixes the spins."""
    closed = _telling_setup(kind, 3)
    doubled = Setup(system=in_spin_orbitals(closed.system), rho0=for_both_spins(closed.rho0))
    (ours, our_error), (theirs, their_error) = (final_state(propagator, each) for each in (doubled, closed))
    difference = np.abs(ours - for_both_spins(theirs)).max()
    require(
        difference <= our_error + their_error,
        f"a closed shell in spin orbitals ends {difference:.1e} from its own run; see System.mean_field and capacity",
    )
    generic, rho0 = sample_system("diagonal", doubled.system.size)
    mixed = Setup(system=changed(doubled.system, h=generic.h), rho0=rho0)
    require_conserved(
        propagator, "energy", [short_run(propagator, mixed, steps).energy_drift for steps in (STEPS, 2 * STEPS)]
    )
    return f"{difference:.0e} from the closed shell"
