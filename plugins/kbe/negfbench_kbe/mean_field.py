"""Hartree-Fock at a finite temperature, from which GF2 sets out."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import negfbench as nb
from negfbench.toolkit import Array, dagger

from .fixed_point import fixed_point
from .space import Lattice

TOLERANCE = 1e-9
ITERATIONS = 60
FAR = 40


class Sector(NamedTuple):
    """Orbitals that share a chemical potential: all of them, or those of one spin."""

    orbitals: slice
    filled: float


class MeanField(NamedTuple):
    field: Array
    levels: Array
    """Sector by sector along the last axis, after any axis of k."""
    mu: Array
    """For each orbital, that of its sector."""


def sectors_of(system: nb.System, mu: float | None) -> list[Sector]:
    if mu is not None or system.n_electrons is None:
        return [Sector(slice(0, system.size), system.size / 2)]
    if system.spin is None:
        return [Sector(slice(0, system.size), system.n_electrons / system.capacity)]
    half, up = system.size // 2, (system.n_electrons + system.spin) / 2
    return [Sector(slice(0, half), up), Sector(slice(half, system.size), system.n_electrons - up)]


def thermal_mean_field(system: nb.System | Lattice, beta: float, mu: float | None, sectors: list[Sector]) -> MeanField:
    """At `mu`, or else with each sector's count. Cooling in stages finds its way where levels meet or cross."""
    even = np.zeros(system.h.shape[:-1], complex)
    for orbitals, filled in sectors:
        even[..., orbitals] = filled / even[..., orbitals].size
    field = system.mean_field(even[..., None] * np.eye(system.size))
    scale = np.ptp(np.linalg.eigvalsh(system.h + field)) + np.abs(field).max() or 1 / beta

    def filling(field: Array, beta: float) -> tuple[Array, MeanField]:
        rho, found = np.zeros_like(field), MeanField(field, np.zeros(even.shape), np.zeros(system.size))
        for own, filled in sectors:
            levels, orbitals = np.linalg.eigh((system.h + field)[..., own, own])
            level = fermi_level(np.sort(levels, axis=None), beta, filled) if mu is None else mu
            rho[..., own, own] = (orbitals * expit(beta * (level - levels))[..., None, :]) @ dagger(orbitals)
            found.levels[..., own], found.mu[own] = levels, level
        return rho, found

    def improved(field: Array) -> Array:
        return system.mean_field(filling(field, stage)[0])

    stage = 0.0
    while stage < beta:
        stage = min(beta, max(3 * stage, 1 / scale))
        field = fixed_point(improved, field, TOLERANCE * scale, ITERATIONS).x
    return filling(field, beta)[1]


def fermi_level(levels: Array, beta: float, filled: float) -> float:
    """Where as many particles lie above the `filled` lowest levels as holes within them.

    Their logarithms still tell the middle of a gap when the count itself has long been flat to rounding.
    """
    if round(filled) in (0, len(levels)):
        # No finite μ empties or fills a spin, but this one does to rounding.
        return float(levels[-1] + FAR / beta if filled else levels[0] - FAR / beta)
    lower, upper = np.split(levels, [round(filled)])

    def imbalance(mu: float) -> float:
        particles = np.logaddexp.reduce(-np.logaddexp(0, beta * (upper - mu)))
        return float(particles - np.logaddexp.reduce(-np.logaddexp(0, beta * (mu - lower))))

    margin = (2 + np.log(len(levels))) / beta
    return float(brentq(imbalance, levels[0] - margin, levels[-1] + margin, xtol=1e-15 * margin))
