"""Inputs with a known answer, at any size."""

import numpy as np

from ..model.interactions import Interaction
from ..model.samples import sample_matrices
from ..model.second_born import probed_sigma
from ..model.validation import Array

PROBES = 2


class WrongResult(Exception):
    """A kernel failed verification."""


class Workload:
    """A seeded stack of G and Ḡ, with xᵀΣy for random probe vectors.

    For x and y of random phases, the mean of |xᵀEy|² is the sum of |E_ij|², so an error E in any entry shows.
    """

    def __init__(self, interaction: Interaction, batch: int, seed: int = 0) -> None:
        rng = np.random.default_rng([seed, interaction.size, batch])
        self.interaction = interaction
        self.G, self.Gbar = (sample_matrices(batch, interaction.size, rng) for _ in range(2))
        self.probes = np.exp(2j * np.pi * rng.random((PROBES, 2, interaction.size)))
        self.expected = np.array([probed_sigma(interaction, self.G, self.Gbar, x, y) for x, y in self.probes])

    def error(self, sigma: Array) -> float:
        """The error of the worst matrix, relative to the largest; infinite if Σ is not finite."""
        if not np.isfinite(sigma).all():
            return float("inf")
        found = np.array([x @ sigma @ y for x, y in self.probes])
        return float(np.abs(found - self.expected).max() / max(np.abs(self.expected).max(), 1e-300))

    def require_correct(self, sigma: Array, inputs: tuple[Array, Array], tolerance: float) -> float:
        """The error of a Σ that was computed from `inputs`, which are copies of G and Ḡ."""
        if not all(map(np.array_equal, inputs, (self.G, self.Gbar))):
            raise WrongResult("it changed its input G or Gbar")
        error = self.error(sigma)
        if not error <= tolerance:
            raise WrongResult(f"relative error {error:.1e}, allowed {tolerance:g}; `negfbench check` may name the slip")
        return error
