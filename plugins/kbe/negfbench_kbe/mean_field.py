"""Hartree-Fock at a finite temperature, from which GF2 sets out."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import negfbench as nb
from negfbench.toolkit import Array, dagger

from .fixed_point import fixed_point

TOLERANCE = 1e-9
ITERATIONS = 60


class MeanField(NamedTuple):
    field: Array
    levels: Array
    mu: float


def thermal_mean_field(system: nb.System, beta: float, mu: float | None, filled: float) -> MeanField:
    """At `mu`, or else with tr ρ = `filled`. Cooling in stages finds its way where levels are degenerate or cross."""
    field = system.mean_field(np.eye(system.size, dtype=complex) * filled / system.size)
    scale = np.ptp(np.linalg.eigvalsh(system.h + field)) + np.abs(field).max() or 1.0

    def improved(field: Array) -> Array:
        levels, orbitals = np.linalg.eigh(system.h + field)
        level = fermi_level(levels, stage, filled) if mu is None else mu
        return system.mean_field((orbitals * expit(stage * (level - levels))) @ dagger(orbitals))

    stage = 0.0
    while stage < beta:
        stage = min(beta, max(3 * stage, 1 / scale))
        field = fixed_point(improved, field, TOLERANCE * scale, ITERATIONS).x
    levels = np.linalg.eigvalsh(system.h + field)
    return MeanField(field, levels, fermi_level(levels, beta, filled) if mu is None else mu)


def fermi_level(levels: Array, beta: float, filled: float) -> float:
    """Where as many particles lie above the `filled` lowest levels as holes within them.

    Their logarithms still tell the middle of a gap when the count itself has long been flat to rounding.
    """
    lower, upper = np.split(levels, [round(filled)])

    def imbalance(mu: float) -> float:
        particles = np.logaddexp.reduce(-np.logaddexp(0, beta * (upper - mu)))
        return float(particles - np.logaddexp.reduce(-np.logaddexp(0, beta * (mu - lower))))

    margin = (2 + np.log(len(levels))) / beta
    return float(brentq(imbalance, levels[0] - margin, levels[-1] + margin, xtol=1e-15))
