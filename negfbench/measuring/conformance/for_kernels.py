"""Checks for self-energy kernels."""

import time
from functools import partial

import numpy as np

from ...evaluating.adapter import SelfEnergy
from ...evaluating.eligible import BASELINE_KERNEL
from ...model.samples import FAMILIES, kind_of, sample_interaction, sample_matrices, sample_system
from ...model.second_born import literal_sigma, relative_error
from ...propagating.driver import DEFAULT_PROPAGATOR, solve
from ...propagating.posing import pose
from ...registry.loading import kernels, propagators
from ...registry.problem import Setup
from ...registry.records import Kernel
from ...timing.kernel_workload import KernelWorkload
from .check import Check, require
from .diagnosis import diagnose

# The first size is the one that tells slips apart.
LITERAL_SIZES = (4, 1, 2, 3, 5)
PROBED_SIZES = (7, 9, 12, 16, 25, 33)
PROBED_SECONDS = 0.1
LONG_STACK = 67
TRAJECTORY_TOLERANCE = 1e-10

LITERAL_KERNEL = Kernel(name="literal", factory=lambda v: partial(literal_sigma, v))


def kernel_checks(kernel: Kernel) -> list[Check]:
    tests = {"formula": _formula, "sizes": _sizes, "stacks": _stacks, "purity": _purity}
    if DEFAULT_PROPAGATOR in propagators():
        tests["trajectory"] = _trajectory
    return [
        Check(kernel.name, f"{name} {family}", partial(test, kernel, family))
        for family in FAMILIES
        if kind_of(family) in kernel.kinds
        for name, test in tests.items()
    ]


def _formula(kernel: Kernel, family: str) -> str:
    worst = 0.0
    for size in LITERAL_SIZES:
        interaction = sample_interaction(family, size)
        G, Gbar = sample_matrices(2, size, np.random.default_rng(size))
        found = SelfEnergy(kernel, interaction)(G.copy(), Gbar.copy())
        error = relative_error(found, literal_sigma(interaction, G, Gbar))
        if error > kernel.tolerance:
            slip = diagnose(found, interaction.dense(), G, Gbar)
            raise AssertionError(f"off the eight-index formula by {error:.1e} at N_b = {size}: {slip}")
        worst = max(worst, error)
    return f"error {worst:.0e}"


def _probe(kernel: Kernel, family: str, size: int, batch: int) -> tuple[float, float]:
    workload = KernelWorkload(sample_interaction(family, size), batch)
    sigma = SelfEnergy(kernel, workload.interaction)
    start = time.perf_counter()
    error = workload.error(sigma(workload.G, workload.Gbar))
    require(error <= kernel.tolerance, f"wrong by {error:.1e} at N_b = {size} in a stack of {batch}")
    return error, time.perf_counter() - start


def _sizes(kernel: Kernel, family: str) -> str:
    """Sizes beyond the literal formula, for as long as the kernel is quick, and in any case past 8."""
    worst = 0.0
    for size in PROBED_SIZES:
        error, seconds = _probe(kernel, family, size, 1)
        worst = max(worst, error)
        if seconds > PROBED_SECONDS and size > 8:
            break
    return f"error {worst:.0e} up to N_b = {size}"


def _stacks(kernel: Kernel, family: str) -> str:
    return f"error {max(_probe(kernel, family, 3, batch)[0] for batch in (2, 3, LONG_STACK)):.0e}"


def _purity(kernel: Kernel, family: str) -> str:
    sigma = SelfEnergy(kernel, sample_interaction(family, 4))
    for batch in (1, 3):
        inputs = sample_matrices(4 * batch, 4, np.random.default_rng(0)).reshape(4, batch, 4, 4)
        originals = inputs.copy()
        first = sigma(inputs[0], inputs[1])
        require(np.array_equal(inputs, originals), "it mutated its input: G or Gbar changed; work on a copy")
        kept = first.copy()
        sigma(inputs[2], inputs[3])
        require(np.array_equal(first, kept), "the next call overwrote its result; return a new array")
        require(
            relative_error(sigma(inputs[0], inputs[1]), kept) <= kernel.tolerance,
            "a repeated call gave another result; is an accumulator left uncleared?",
        )
    return "inputs and results are left alone"


def _trajectory(kernel: Kernel, family: str) -> str:
    other = kernels().get(BASELINE_KERNEL, LITERAL_KERNEL) if kernel.name != BASELINE_KERNEL else LITERAL_KERNEL
    system, rho0 = sample_system(family, 3)
    propagator = propagators()[DEFAULT_PROPAGATOR]
    problem = pose(Setup(system=system, rho0=rho0), 0.02, 10, propagator)
    ours, theirs = (solve(problem, propagator, SelfEnergy(each, system.interaction)).rho for each in (kernel, other))
    difference = np.abs(ours - theirs).max()
    require(
        difference <= max(TRAJECTORY_TOLERANCE, 10 * kernel.tolerance),
        f"its trajectory is {difference:.1e} from that of {other.name}",
    )
    return f"{difference:.0e} from {other.name}"
