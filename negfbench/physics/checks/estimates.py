"""Checks for stochastic kernels. One estimate may be far off, so only many of them can be judged."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...harness.candidates.checking import require
from ...model.formulas import literal_sigma, relative_error
from ...model.interactions import Interaction
from ...model.samples import sample_matrices
from ...model.validation import Array
from ...registry.records import Kernel
from ..sigma.kernels import SelfEnergy

SEEDS = 16
FEW, MANY = 128, 2048
# Over 16 seeds and the entries of Σ, chance moves each of the two ratios by less than this factor.
LUCK = 1.8
# For a single number, chance passes this once in a thousand, and a bias gives 4.
FEWEST_INDEPENDENT, LUCK_OF_ONE_NUMBER = 3, 3.1
ROUNDING = 1e-10


def statistics(kernel: Kernel, interaction: Interaction) -> str:
    G, Gbar = sample_matrices(2, interaction.size, np.random.default_rng(0))
    return unbiased(kernel, lambda each: SelfEnergy(each, interaction)(G, Gbar), literal_sigma(interaction, G, Gbar))


def unbiased(kernel: Kernel, estimate: Callable[[Kernel], Array], exact: Array, may_be_few: bool = False) -> str:
    """Check that the error falls as 1/√samples, and that of the mean over seeds as 1/√seeds, which a bias stops."""

    def errors(samples: int, first_seed: int) -> Array:
        options = ({**kernel.options, "samples": samples, "seed": first_seed + seed} for seed in range(SEEDS))
        estimates = [estimate(replace(kernel, options=each)) for each in options]
        return (np.array(estimates) - exact) / (np.linalg.norm(exact) or 1.0)

    few, many = errors(FEW, SEEDS), errors(MANY, 0)
    coarse, fine = (float(np.linalg.norm(each)) / SEEDS**0.5 for each in (few, many))
    bias, fall = float(np.linalg.norm(many.mean(axis=0))), (MANY / FEW) ** 0.5
    require(np.isfinite(coarse + fine), "an estimate is not finite")
    luck = LUCK_OF_ONE_NUMBER if may_be_few and _independent_numbers(many) < FEWEST_INDEPENDENT else LUCK
    require(
        bias <= luck * fine / SEEDS**0.5 + ROUNDING,
        f"the mean over {SEEDS} seeds is off by {bias:.1e}, where one estimate is by {fine:.1e}: "
        "it is biased, or ignores its seed",
    )
    require(
        fine <= luck * coarse / fall + ROUNDING,
        f"{MANY // FEW} times the samples take its error from {coarse:.1e} only to {fine:.1e}, not by 1/√samples",
    )
    return f"error {coarse:.2g} at {FEW} samples, {fine:.2g} at {MANY}, {bias:.2g} in the mean of {SEEDS} such"


def _independent_numbers(errors: Array) -> float:
    """Return the number of directions in which the estimates scatter, by the participation ratio."""
    variances = np.linalg.svd((errors - errors.mean(axis=0)).reshape(len(errors), -1), compute_uv=False) ** 2
    return float(variances.sum() ** 2 / (variances**2).sum()) if variances.max() > ROUNDING**2 else math.inf


def repeatable(kernel: Kernel, interaction: Interaction) -> str:
    """Check that one seed gives one result, since MPI ranks each set the kernel up and split a stack in any way."""
    G, Gbar = sample_matrices(6, interaction.size, np.random.default_rng(0)).reshape(2, 3, interaction.size, -1)
    together = SelfEnergy(kernel, interaction)(G, Gbar)
    apart = np.array([SelfEnergy(kernel, interaction)(*pair) for pair in zip(G, Gbar, strict=True)])
    require(relative_error(apart, together) <= ROUNDING, "one seed gives several results; draw once, in the factory")
    return "one seed gives one result"
