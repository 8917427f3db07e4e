"""Checks for a propagator that prepares correlated states, or starts from those of its peer."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..harness.checking import require
from ..inputs.schedule import kicked
from ..model.hartree_fock import hartree_fock
from ..model.interactions import KINDS
from ..model.samples import sample_system
from ..model.state import load_state
from ..propagating.abilities import is_same_solver
from ..propagating.preparing import prepare_with
from ..propagating.problems import started_from
from ..registry.problem import Setup
from ..registry.records import Propagator
from .short_runs import DURATION, FLOOR, STEPS, floor_of, plain_kernel, require_agreement, require_conserved, short_run

SIZE = 3
BETA = 4.0
# Of how far the Hartree-Fock state moves, which is the uncorrelated start at its best.
MOST_MOTION = 0.05
PROBE = np.diag(np.linspace(1, -1, SIZE))


def state_checks(propagator: Propagator, peer: Propagator) -> dict[str, Callable[[], str]]:
    maker = propagator if propagator.equilibrium else peer
    if not maker.equilibrium or not (propagator.equilibrium or set(propagator.states) & set(peer.states)):
        return {}
    tests: dict[str, Callable[[], str]] = {f"rest {kind}": partial(_rest, propagator, maker, kind) for kind in KINDS}
    tests["kicked state"] = partial(_kicked, propagator, maker, peer)
    return tests


def _prepared(propagator: Propagator, maker: Propagator, family: str) -> Setup:
    """By way of a file, so that nothing else can carry the state."""
    system, _ = sample_system(family, SIZE)
    options = {"beta": BETA} if "beta" in maker.equilibrium_options else {}
    with tempfile.TemporaryDirectory() as folder:
        prepare_with(system, maker, plain_kernel(maker, system), options).save(Path(folder, "state.h5"))
        state = load_state(Path(folder, "state.h5"))
    require(state.kind in propagator.states, f"its state is of the kind {state.kind!r}, which its `states` do not list")
    return started_from(Setup(system=system, rho0=state.rho), state)


def _rest(propagator: Propagator, maker: Propagator, kind: str) -> str:
    setup = _prepared(propagator, maker, kind)
    state = setup.initial
    assert state
    coarse, fine = (short_run(propagator, setup, steps) for steps in (STEPS, 2 * STEPS))
    count, wanted = fine.particle_number[0], setup.system.n_electrons or 0
    require(abs(count - wanted) <= FLOOR, f"the state has {count:.7f} electrons, not {wanted}")
    sudden = short_run(propagator, Setup(system=setup.system, rho0=hartree_fock(setup.system).rho), STEPS)
    moved, uncorrelated = (np.abs(run.rho - run.rho[0]).max() for run in (fine, sudden))
    step_error = floor_of(propagator) + 3 * np.abs(fine.rho[::2] - coarse.rho).max()
    require(
        moved <= step_error + MOST_MOTION * uncorrelated,
        f"ρ moves by {moved:.1e} from its state, and by {uncorrelated:.1e} from Hartree-Fock; are correlations used?",
    )
    require(
        moved <= step_error + 10 * DURATION * state.residual,
        f"ρ moves by {moved:.1e} in a time of {DURATION:g}, but the state claims a residual of {state.residual:.1e}",
    )
    # The first point of a run may be the propagator's own, so the state's energy is held against the last.
    require_conserved(propagator, "energy of the state", [abs(run.energy[-1] - state.energy) for run in (coarse, fine)])
    return f"ρ moves by {moved:.0e}, against {uncorrelated:.0e} from Hartree-Fock"


def _kicked(propagator: Propagator, maker: Propagator, peer: Propagator) -> str:
    """A kick turns the correlations too, which changes their energy at t = 0."""
    setup = kicked(_prepared(propagator, maker, "general-complex"), PROBE)
    drifts = [short_run(propagator, setup, steps).energy_drift for steps in (STEPS, 2 * STEPS)]
    require_conserved(propagator, "energy after a kick (see Problem.kick and Steps.initial_correlation_energy)", drifts)
    assert setup.initial
    change = short_run(propagator, setup, STEPS).correlation_energy[0] - setup.initial.correlation_energy
    require(
        abs(change) > FLOOR,
        "a kick leaves the correlation energy as it was, so it does not reach the correlations; see Problem.kick",
    )
    if not is_same_solver(peer, propagator) and setup.initial.kind in peer.states:
        return require_agreement(propagator, peer, replace(setup, drive=lambda t: np.sin(2 * t) * PROBE))
    return f"energy drift {drifts[1]:.0e}"
