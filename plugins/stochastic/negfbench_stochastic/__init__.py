"""An unbiased estimate of Σ from random combinations of Cholesky vectors, at N³ per sample."""

import math

import negfbench as nb
from negfbench.toolkit import Sigma

SAMPLES = 100


def factory(interaction: nb.Interaction, samples: int = SAMPLES, seed: int = 0) -> Sigma:
    from .estimate import prepare

    return prepare(interaction, samples, seed)


def tolerance_at(samples: int, seed: int) -> float:
    """One estimate promises nothing. It is checked by statistics."""
    if samples < 1 or seed < 0:
        raise nb.InputError(f"samples must be positive and seed not negative, got {samples} and {seed}")
    return math.inf


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [
        nb.Kernel(
            name="stochastic",
            summary="an unbiased estimate, at N³ per sample",
            factory=factory,
            options={"samples": SAMPLES, "seed": 0},
            tolerance_at=tolerance_at,
            stochastic=True,
            settings=[{"samples": samples} for samples in (100, 1000, 10000)],
        )
    ]
