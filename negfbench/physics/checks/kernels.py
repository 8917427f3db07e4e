"""Checks for self-energy kernels. A check whose every interaction the kernel declines raises `Unsupported`."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from ...errors import Unsupported
from ...harness.candidates.checking import OVERWRITTEN, Check, require, where_its_device_is
from ...harness.timing.stopwatch import VERIFIED_CALLS
from ...model.formulas import literal_sigma, literal_terms, relative_error
from ...model.interactions import Diagonal, General, Interaction, Symmetric
from ...model.samples import FAMILIES, kind_of, sample_interaction, sample_matrices, sample_system
from ...model.system import System
from ...model.validation import Array
from ...registry.loading import cases, kernels, propagators
from ...registry.problem import Setup
from ...registry.records import Kernel
from ..run.problems import make_problem
from ..run.stepping import DEFAULT_PROPAGATOR, solve
from ..sigma.kernels import BASELINE_KERNEL, SelfEnergy
from ..sigma.sigma_call import SigmaCall
from .estimates import ROUNDING, repeatable, statistics

LAYOUT = "is its layout, by rows or by columns, that of the other arrays?"
MUTATED = "it mutated its input: G or Gbar changed; work on a copy"

# An absolute cut-off shows at the small scale.
SIZES_AND_SCALES = ((7, 1.0), (4, -1e-7))

# The first size is the one that tells slips apart.
LITERAL_SIZES = (4, 2, 3, 5)
PROBED_SIZES = (7, 9, 12, 16, 25, 33)
PROBED_SECONDS = 0.1
# A check that needs one size takes the first of these that the kernel does.
ANY_SIZE = (3, 4, 5, 7, 9, 12, 16)
MOLECULE, MOLECULE_SIZES = "methane", (10, 8)
REPEATING_SECONDS = 0.25
LONG_STACK = 67
# A kernel may take a quicker way for a real G, as GF2 has it.
REAL_PARTS = {
    "G and Gbar are real": np.s_[:],
    "G alone is real": np.s_[0],
    "Gbar alone is real": np.s_[1],
    "only the first matrices of a stack are real": np.s_[:, 0],
}
TRAJECTORY_TOLERANCE = 1e-10

LITERAL_KERNEL = Kernel(name="literal", factory=lambda v: partial(literal_sigma, v))


def diagnose(found: Array, v: Array, G: Array, Gbar: Array) -> str | None:
    """Name the usual slips that would give the wrong Σ that was `found`, or return None if none of them does."""

    def sigma(v: Array = v, G: Array = G, Gbar: Array = Gbar) -> Array:
        bubble, exchange = literal_terms(v, G, Gbar)
        return 2 * bubble - exchange

    bubble, exchange = literal_terms(v, G, Gbar)
    right = 2 * bubble - exchange
    chemists = "v is read in chemists' order, but v[i,j,k,l] = (il|jk)"
    slips = [
        (f"Gbar is transposed: it should enter as Gbar[s,r]; {LAYOUT}", sigma(Gbar=Gbar.mT)),
        ("Gbar is conjugated", sigma(Gbar=Gbar.conj())),
        ("Gbar is replaced by its adjoint", sigma(Gbar=Gbar.conj().mT)),
        (f"G is transposed: it should enter as G[n,m] G[p,q]; {LAYOUT}", sigma(G=G.mT)),
        ("G and Gbar are swapped", sigma(G=Gbar, Gbar=G)),
        (f"the result is transposed; {LAYOUT}", right.mT),
        ("G and Gbar are both transposed", sigma(G=G.mT, Gbar=Gbar.mT)),
        (f"v is transposed; {LAYOUT}", sigma(v=v.T)),
        ("the exchange term is missing", 2 * bubble),
        ("the exchange term and the bubble's spin factor 2 are missing", bubble),
        ("the bubble term is missing", -exchange),
        ("the exchange term has the wrong sign", 2 * bubble + exchange),
        ("the bubble lacks its spin factor 2", bubble - exchange),
        ("the result is too large by a factor 2", 2 * right),
        ("the result is too small by a factor 2", right / 2),
        ("the spin factor 2 is on the exchange term too", 2 * (bubble - exchange)),
        ("the overall sign is wrong", -right),
        (chemists, sigma(v=v.transpose(0, 2, 3, 1))),
        (chemists, sigma(v=v.transpose(0, 3, 1, 2))),
        ("v is read in physicists' order <ij|kl>, but v[i,j,k,l] = <ij|lk>", sigma(v=v.swapaxes(2, 3))),
        ("the imaginary part of v is dropped", sigma(v=v.real)),
        ("the imaginary part of the result is dropped", right.real),
    ]
    if relative_error(found, right) < 1e-5:
        return "is part of it in single precision? An approximate kernel states its Kernel(tolerance=...)"
    matching = dict.fromkeys(slip for slip, value in slips if relative_error(found, value) < 1e-9)
    return ", or ".join(matching) or None


def sparse_interactions(kind: str) -> Iterator[Interaction]:
    """Yield interactions of a chain in which only neighbours interact, and the second site not at all."""
    for size, scale in SIZES_AND_SCALES:
        sites = np.arange(size)
        neighbours = (np.abs(sites[:, None] - sites) <= 1) & (sites != 1) & (sites != 1)[:, None]
        signs = np.where((sites[:, None] + sites) % 3 == 1, -scale, scale)
        dense = sample_interaction(kind, size)
        if isinstance(dense, Diagonal):
            yield Diagonal(dense.U * (neighbours * signs).diagonal())
        elif isinstance(dense, Symmetric):
            yield Symmetric(dense.V * neighbours * signs)
        else:
            # v_ijkl = (il|jk) is kept where i neighbours l, and j neighbours k.
            yield General(scale * dense.dense() * np.einsum("il,jk->ijkl", neighbours, neighbours), symmetry=4)


def kernel_checks(kernel: Kernel) -> list[Check]:
    tests: dict[str, Callable[[Kernel, str], str]] = {
        "formula": _formula,
        "sizes": _sizes,
        "stacks": _stacks,
        "purity": _purity,
    }
    if kernel.stochastic:
        tests = {"statistics": partial(_on_any, statistics), "seed": partial(_on_any, repeatable), "purity": _purity}
    elif DEFAULT_PROPAGATOR in propagators():
        tests["trajectory"] = _trajectory
    named: dict[str, Callable[[], str]] = {
        f"{name} {family}": partial(test, kernel, family)
        for family in _families(kernel)
        for name, test in tests.items()
    }
    named |= {f"sparse {kind}": partial(_sparse, kernel, kind) for kind in kernel.kinds if not kernel.stochastic}
    if "general" in kernel.kinds and MOLECULE in cases() and not kernel.stochastic:
        named[MOLECULE] = partial(_molecule, kernel)
    named["coverage"] = partial(_coverage, kernel)
    return where_its_device_is(kernel, [Check(kernel.name, name, test) for name, test in named.items()])


def _families(kernel: Kernel) -> list[str]:
    return [family for family in FAMILIES if kind_of(family) in kernel.kinds]


def _accepted(kernel: Kernel, interactions: Iterable[Interaction]) -> Iterator[tuple[Interaction, SelfEnergy]]:
    declined, took_any = None, False
    for interaction in interactions:
        try:
            sigma = SelfEnergy(kernel, interaction)
        except Unsupported as reason:
            declined = declined or reason
            continue
        took_any = True
        yield interaction, sigma
    if declined and not took_any:
        raise declined


def _seeded(kernel: Kernel, family: str, sizes: Iterable[int]) -> Iterator[tuple[Interaction, SelfEnergy]]:
    return _accepted(kernel, (sample_interaction(family, size) for size in sizes))


def _on_any(test: Callable[[Kernel, Interaction], str], kernel: Kernel, family: str) -> str:
    return test(kernel, next(_seeded(kernel, family, ANY_SIZE))[0])


def _coverage(kernel: Kernel) -> str:
    taken, reason = [], "it takes no kind of interaction"
    for family in _families(kernel):
        try:
            # A plain function declines only when it is called.
            interaction, sigma = next(_seeded(kernel, family, ANY_SIZE))
            sigma(*sample_matrices(2, interaction.size, np.random.default_rng(0)))
            taken.append(family)
        except Unsupported as error:
            reason = str(error)
    require(taken, f"it declines every interaction, so nothing was checked; {reason}")
    return f"it takes {', '.join(taken)}"


def _formula(kernel: Kernel, family: str) -> str:
    errors = [_literal_error(kernel, family, *taken) for taken in _seeded(kernel, family, LITERAL_SIZES)]
    # One orbital is of every family, so taking it says nothing about this one.
    with suppress(Unsupported):
        errors += [_literal_error(kernel, family, *taken) for taken in _seeded(kernel, family, [1])]
    return f"error {max(errors):.0e}"


def _literal_error(kernel: Kernel, family: str, interaction: Interaction, sigma: SelfEnergy) -> float:
    size = interaction.size
    G, Gbar = sample_matrices(2, size, np.random.default_rng(size))
    found = sigma(G.copy(), Gbar.copy())
    error = relative_error(found, literal_sigma(interaction, G, Gbar))
    if error > kernel.tolerance:
        slip = diagnose(found, interaction.dense(), G, Gbar)
        if slip is None and family == "general-fourfold" and _is_right_with_eightfold(kernel):
            slip = "it assumes eight-fold symmetry; decline other integrals (Unsupported, negfbench_eightfold)"
        slip = slip or "it matches none of the usual slips; for another operation, name its benchmark"
        raise AssertionError(f"off the eight-index formula by {error:.1e} at N_b = {size}: {slip}")
    return error


def _is_right_with_eightfold(kernel: Kernel) -> bool:
    with suppress(AssertionError, Unsupported):
        return bool(_formula(kernel, "general"))
    return False


def _probe(kernel: Kernel, interaction: Interaction, sigma: SelfEnergy, batch: int) -> tuple[float, float]:
    call = SigmaCall(interaction, batch)
    start = time.perf_counter()
    error = call.error(sigma(call.G, call.Gbar))
    require(error <= kernel.tolerance, f"wrong by {error:.1e} at N_b = {interaction.size} in a stack of {batch}")
    return error, time.perf_counter() - start


def _sizes(kernel: Kernel, family: str) -> str:
    """Check sizes beyond the literal formula, for as long as the kernel is quick, and in any case past 8."""
    worst = 0.0
    for interaction, sigma in _seeded(kernel, family, PROBED_SIZES):
        error, seconds = _probe(kernel, interaction, sigma, 1)
        worst = max(worst, error)
        if seconds > PROBED_SECONDS and interaction.size > 8:
            break
    return f"error {worst:.0e} up to N_b = {interaction.size}"


def _stacks(kernel: Kernel, family: str) -> str:
    taken = next(_seeded(kernel, family, ANY_SIZE))
    errors = [_probe(kernel, *taken, batch)[0] for batch in (2, 3, LONG_STACK)]
    for case, real in REAL_PARTS.items():
        call = SigmaCall(taken[0], 3, motion=_PartlyReal(taken[0].size, real))
        errors.append(call.error(taken[1](call.G, call.Gbar)))
        require(errors[-1] <= kernel.tolerance, f"wrong by {errors[-1]:.1e} at N_b = {taken[0].size} if {case}")
    return f"error {max(errors):.0e}"


class _PartlyReal(NamedTuple):
    size: int
    real: Any
    """An index into [G or Gbar, matrix]."""

    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        both = sample_matrices(2 * count, self.size, rng).reshape(2, count, self.size, self.size)
        both.imag[self.real] = 0
        return both[0], both[1]


def _sparse(kernel: Kernel, kind: str) -> str:
    return f"error {max(_probe(kernel, *taken, 1)[0] for taken in _accepted(kernel, sparse_interactions(kind))):.0e}"


def _molecule(kernel: Kernel) -> str:
    """Check a molecule, whose integrals fall off smoothly and so expose a cut that seeded ones survive."""
    molecules = (cases()[MOLECULE].build(size).system.interaction for size in MOLECULE_SIZES)
    return f"error {_probe(kernel, *next(_accepted(kernel, molecules)), 1)[0]:.0e}"


def _purity(kernel: Kernel, family: str) -> str:
    interaction, sigma = next(_seeded(kernel, family, ANY_SIZE[1:] + ANY_SIZE[:1]))
    size, tolerance = interaction.size, ROUNDING if kernel.stochastic else kernel.tolerance
    for batch in (1, 3):
        inputs = sample_matrices(4 * batch, size, np.random.default_rng(0)).reshape(4, batch, size, size)
        originals, (G, Gbar, *others) = inputs.copy(), inputs
        first = sigma(G, Gbar)
        require(np.array_equal(inputs, originals), MUTATED)
        if on_device := sigma.on_device:
            # NumPy's arrays are only copies of those that it works on.
            on_device.run(*(moved := on_device.put([G, Gbar])))
            require(all(map(np.array_equal, on_device.device.fetch(moved), originals)), MUTATED)
            require(not on_device.overwrites_its_result([G, Gbar], others), OVERWRITTEN)
        kept = first.copy()
        second = sigma(*others).copy()
        require(np.array_equal(first, kept), OVERWRITTEN)
        require(
            relative_error(sigma(G, Gbar), kept) <= tolerance,
            "a repeated call gave another result; is an accumulator left uncleared?",
        )
        G[:], Gbar[:] = others
        require(
            relative_error(sigma(G, Gbar), second) <= 2 * tolerance,
            "new values in the same arrays gave an old result; propagators reuse their buffers",
        )
    deadline = time.monotonic() + REPEATING_SECONDS
    for call in takewhile(lambda _: time.monotonic() < deadline, range(0 if kernel.approximate else VERIFIED_CALLS)):
        is_same = relative_error(sigma(G[:1], Gbar[:1]), second[:1]) <= 2 * tolerance
        require(is_same, f"call {call + 1} on the same inputs gave another result; do its threads race?")
    _require_no_shared_state(kernel, family, size)
    return "inputs and results are left alone"


def _require_no_shared_state(kernel: Kernel, family: str, size: int) -> None:
    """A scan sets one kernel up on many interactions of one size, one after another or side by side."""
    G, Gbar = sample_matrices(2, size, np.random.default_rng(0))[:, None]
    # An estimate has no formula to meet, but must repeat itself.
    allowed, alive = ROUNDING if kernel.stochastic else 2 * kernel.tolerance, []
    for interaction, sigma in _accepted(kernel, (sample_interaction(family, size, seed) for seed in (0, 1))):
        alive.append((sigma, sigma(G, Gbar).copy()))
        if not kernel.stochastic:
            call = SigmaCall(interaction, 1)
            is_right = call.error(sigma(call.G, call.Gbar)) <= kernel.tolerance
            if not is_right and len(alive) == 1:
                # Another check says what is wrong with it.
                return
            require(is_right, "it is wrong on a second interaction of the same size; does it keep the first one's v?")
    for sigma, found in alive:
        require(
            relative_error(sigma(G, Gbar), found) <= allowed,
            "setting it up on a second interaction changes its results on the first; keep v in the handle",
        )


def _trajectory(kernel: Kernel, family: str) -> str:
    other = kernels().get(BASELINE_KERNEL, LITERAL_KERNEL) if kernel.name != BASELINE_KERNEL else LITERAL_KERNEL
    interaction, sigma = next(_seeded(kernel, family, ANY_SIZE))
    system, rho0 = sample_system(family, interaction.size)
    propagator = propagators()[DEFAULT_PROPAGATOR]
    problem = make_problem(Setup(system=System(system.h, interaction), rho0=rho0), 0.02, 10, propagator)
    ours, theirs = (solve(problem, propagator, each).rho for each in (sigma, SelfEnergy(other, interaction)))
    difference = np.abs(ours - theirs).max()
    require(
        difference <= max(TRAJECTORY_TOLERANCE, 10 * kernel.tolerance),
        f"its trajectory is {difference:.1e} from that of {other.name}",
    )
    return f"{difference:.0e} from {other.name}"
