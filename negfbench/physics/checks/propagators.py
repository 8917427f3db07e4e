"""Checks for propagators, their correlated states and their diagrams, by short runs.

A propagator is allowed a few times its own step error, which is estimated by halving dt.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...errors import Unsupported
from ...harness.candidates.checking import Check, require
from ...harness.candidates.finding import Candidate
from ...model.cells import MOMENTUM, Cells
from ...model.formulas import DIAGRAMS, direct_source, literal_rho, literal_terms
from ...model.hartree_fock import hartree_fock
from ...model.interactions import KINDS, Diagonal, Symmetric
from ...model.samples import sample_system
from ...model.spin import for_both_spins
from ...model.state import load_state
from ...model.system import System, changed, in_spin_orbitals, scaled
from ...model.validation import Array, dagger
from ...registry.loading import kernels, propagators
from ...registry.problem import Setup
from ...registry.records import Propagator
from ...toolkit.multistep import unitary
from ..inputs.schedule import kicked
from ..propagators import is_same_solver, peer_of, solved_diagram
from ..run.preparing import prepare_with
from ..run.problems import make_problem, started_from
from ..run.run import Run
from ..run.stepping import solve
from ..sigma.kernels import BASELINE_KERNEL, SelfEnergy, for_system
from .kernels import LITERAL_KERNEL

DURATION = 1.0
STEPS = 20
FLOOR = 1e-6
TOLERANCES = 100
# A propagator whose results jump about with dt has no step error to plead.
LARGEST_ALLOWANCE = 0.25

SIZE = 3
BETA = 4.0
# Of how far the Hartree-Fock state moves, which is the uncorrelated start at its best.
MOST_MOTION = 0.05
PROBE = np.diag(np.linspace(1, -1, SIZE))

# With one filled orbital, the bubble and the exchange term start out equal, and either could stand for both.
SIZE_FOR_DIAGRAMS = 4
# Ways of solving one diagram, such as the GKBA and the two-time equations, differ only from the fourth order on.
WEAK = 0.25
SHARE_OF_A_TERM = 0.3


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
    """Return ρ at the end of a short run, and the error that is allowed in it."""
    coarse, fine = (short_run(propagator, setup, steps).rho[-1] for steps in (STEPS, 2 * STEPS))
    return fine, min(LARGEST_ALLOWANCE, floor_of(propagator) + 3 * np.abs(fine - coarse).max())


def require_conserved(propagator: Propagator, what: str, drifts: Sequence[float]) -> None:
    """Require that a drift is negligible or falls with the step. `drifts` are at dt and at half of it."""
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


def state_checks(propagator: Propagator, peer: Propagator) -> dict[str, Callable[[], str]]:
    maker = propagator if propagator.equilibrium else peer
    if not maker.equilibrium or not (propagator.equilibrium or set(propagator.states) & set(peer.states)):
        return {}
    tests: dict[str, Callable[[], str]] = {f"rest {kind}": partial(_rest, propagator, maker, kind) for kind in KINDS}
    tests["kicked state"] = partial(_kicked, propagator, maker, peer)
    return tests


def _prepared(propagator: Propagator, maker: Propagator, family: str) -> Setup:
    """Return a setup from the maker's state, passed through a file so that nothing else can carry the state."""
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
    """Check a kicked state. A kick turns the correlations too, which changes their energy at t = 0."""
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


def _telling_setup(kind: str, size: int) -> Setup:
    system, rho0 = sample_system(kind, size)
    if isinstance(interaction := system.interaction, Symmetric):
        # A seeded V is nearly on-site plus a constant, for which bubble and exchange are equal too.
        neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
        system = changed(system, interaction=Symmetric(3 * interaction.V * neighbours))
    return Setup(system=system, rho0=rho0)


def onset(propagator: Propagator, kind: str) -> str:
    """Check the onset of correlations: J = t J′ from the second order, which lowers tr ρ² by t² tr[ρ (J′ + J′†)]."""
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
    """Check that at weak coupling ρ is far nearer to the diagram's plain equations than to those that lack a term.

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
    """Return the error of ρ, what its steps may explain of that, and the weakest term with its effect."""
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
    """Check that a closed shell moves alike in either basis, and that energy is conserved where h mixes the spins."""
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


def propagator_checks(candidate: Candidate) -> list[Check]:
    """Return all checks for the first diagram, and those of the physics for each further one, under its name."""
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
    """Return the propagator with this diagram as its default, or unchanged if that is none of its further ones."""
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
    if propagator.per_momentum and propagator.options.get(MOMENTUM, True):
        tests["momenta"] = partial(_momenta, propagator)
    return tests | (state_checks(propagator, peer) if first else {})


def _setup(kind: str, size: int = SIZE) -> Setup:
    system, rho0 = sample_system(kind, size)
    return Setup(system=system, rho0=rho0)


def _free_motion(propagator: Propagator) -> str:
    """Check that with no interaction and the drive t·h, ρ(t) = u ρ₀ u† with u = exp(−i h (t + t²/2))."""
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


def _momenta(propagator: Propagator) -> str:
    """Check that a driven lattice gives the same ρ with its cells as without, with one and two orbitals in a cell."""
    worst, rng, cells = 0.0, np.random.default_rng(0), Cells((2, 3))
    for size in (1, 2):
        blocks = rng.normal(size=(3, cells.count, size, size, 2)).view(complex)[..., 0]
        h, pushed, other = (blocks + dagger(blocks)) / 4
        rho0 = cells.dense(np.linalg.inv(np.eye(size) + other @ other))
        system = System(cells.dense(h), Diagonal(np.tile(rng.uniform(1, 2, size), cells.count)), cells=cells.shape)
        drive = partial(lambda matrix, t: np.sin(2 * t) * matrix, cells.dense(pushed))
        ours, dense = (
            short_run(propagator, Setup(system=each, rho0=rho0, drive=drive), STEPS)
            for each in (system, changed(system, cells=None))
        )
        worst = max(worst, np.abs(ours.rho - dense.rho).max(), np.abs(ours.energy - dense.energy).max())
    require(worst <= floor_of(propagator), f"for each k, it is {worst:.1e} from its own dense solution")
    return f"{worst:.0e} from the dense path"


def _order(propagator: Propagator) -> str:
    assert propagator.order
    coarse, middle, fine = (short_run(propagator, _driven("general"), k * STEPS).rho[-1] for k in (1, 2, 4))
    first, second = np.abs(coarse - middle).max(), np.abs(middle - fine).max()
    if first < 1e-11:
        return "converged to rounding at the coarsest step"
    order = np.log2(first / second)
    require(order >= propagator.order - 0.3, f"it converges at order {order:.2f} but claims {propagator.order}")
    return f"order {order:.2f}"
