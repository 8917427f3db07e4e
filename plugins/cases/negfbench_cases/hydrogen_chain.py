"""A chain of hydrogen atoms in Löwdin-orthogonalised STO-6G, as in Motta et al., Phys. Rev. X 7, 031059.

Two s Gaussians multiply to one, of exponent p = a + b at P = (aA + bB) / p. With F(x) = erf(√x) √(π / 4x), each product
of charge S then has the kinetic energy S μ (3 − 2μ R²) with μ = ab / p, and the potential 2 √(p / π) F(p r²) at a
distance r. Two of them repel like one with the exponent pq / (p + q).
"""

import numpy as np
from scipy.special import erf

import negfbench as nb
from negfbench.toolkit import Array, require_memory

SPACING = 1.8
# STO-6G for hydrogen: Hehre, Stewart and Pople, J. Chem. Phys. 51, 2657 (1969).
EXPONENTS = np.array([35.52322122, 6.513143725, 1.822142904, 0.625955266, 0.243076747, 0.100112428])
WEIGHTS = np.array([0.00916359628, 0.04936149294, 0.16853830490, 0.37056279970, 0.41649152980, 0.13033408410])
# Atoms that are further apart overlap by less than 1e-15.
REACH = 14
SETTLED = 1e-10
ITERATIONS = 200


def hydrogen(size: int) -> nb.Setup:
    """In its Hartree-Fock state."""
    if size % 2:
        raise nb.InputError(f"a closed shell needs an even number of hydrogen atoms, got {size}")
    require_memory(8 * 5 * float(size) ** 4, f"a chain of {size} hydrogen atoms", "choose a shorter one")
    sites = np.arange(size)
    products = [_Product(distance) for distance in range(min(size, REACH + 1))]
    overlap, h, position = np.zeros((3, size, size))
    for distance, product in enumerate(products):
        left = sites[: size - distance]
        attraction = product.potential(SPACING * (sites - left[:, None])).sum(axis=1)
        charge = product.charges.sum()
        for matrix, values in (
            (overlap, charge),
            (h, product.kinetic - attraction),
            (position, SPACING * charge * (left - sites.mean()) + product.charges @ product.centres),
        ):
            matrix[left, left + distance] = matrix[left + distance, left] = values
    values, vectors = np.linalg.eigh(overlap)
    orbitals = (vectors / np.sqrt(values)) @ vectors.T
    interaction = nb.General.from_chemist(_repulsion(products, orbitals), symmetry=4)
    e_core = sum((size - distance) / (SPACING * distance) for distance in range(1, size))
    operators = {"x": orbitals @ position @ orbitals}
    system = nb.System(orbitals @ h @ orbitals, interaction, size, e_core, operators=operators)
    return nb.Setup(system=system, rho0=_ground_state(system))


class _Product:
    """The 36 Gaussians in the product of an atom's orbital with that of the atom `distance` sites to its right."""

    def __init__(self, distance: int) -> None:
        a, b, R = EXPONENTS[:, None], EXPONENTS, SPACING * distance
        mu = (a * b / (a + b)).ravel()
        concentric = (np.outer(WEIGHTS, WEIGHTS) * (2 * np.sqrt(a * b) / (a + b)) ** 1.5).ravel()
        self.exponents, self.centres = (a + b).ravel(), (b * R / (a + b)).ravel()
        self.charges = concentric / concentric.sum() * np.exp(-mu * R**2)
        self.kinetic = self.charges @ (mu * (3 - 2 * mu * R**2))

    def potential(self, places: Array) -> Array:
        return _smeared(self.exponents, places[..., None] - self.centres) @ self.charges

    def repulsion(self, other: "_Product", shifts: Array) -> Array:
        p, q = self.exponents[:, None], other.exponents
        distances = shifts[:, None, None] + other.centres - self.centres[:, None]
        return _smeared(p * q / (p + q), distances) @ other.charges @ self.charges


def _smeared(exponent: Array, distance: Array) -> Array:
    """The potential of a Gaussian of unit charge."""
    r = np.maximum(np.abs(distance), 1e-12)
    return erf(np.sqrt(exponent) * r) / r


def _repulsion(products: list[_Product], orbitals: Array) -> Array:
    """(ij|kl), packed over i ≥ j and k ≥ l. Between atoms, it depends only on two distances and a shift."""
    size = len(orbitals)
    lefts, shifts = [np.arange(size - distance) for distance in range(len(products))], np.arange(1 - size, size)
    blocks: dict[tuple[int, int], Array] = {}
    for d, first in enumerate(products):
        for e, second in enumerate(products[: d + 1]):
            blocks[d, e] = first.repulsion(second, SPACING * shifts)[lefts[e] - lefts[d][:, None] + size - 1]
            blocks[e, d] = blocks[d, e].T
    between_atoms = np.block([[blocks[d, e] for e in range(len(products))] for d in range(len(products))])
    a, b = np.concatenate(lefts), np.concatenate([left + distance for distance, left in enumerate(lefts)])
    i, j = (index[:, None] for index in np.tril_indices(size))
    shares = orbitals[a, i] * orbitals[b, j] + (a != b) * orbitals[b, i] * orbitals[a, j]
    packed = shares @ between_atoms @ shares.T
    return (packed + packed.T) / 2


def _ground_state(system: nb.System) -> Array:
    """Pulay's iteration from the band of the hopping. `nb.hartree_fock` finds the same, but tries far more."""
    fock, focks, residuals = -np.eye(system.size, k=1) - np.eye(system.size, k=-1), [], []
    for _ in range(ITERATIONS):
        occupied = np.linalg.eigh(fock)[1][:, : system.size // 2]
        rho = occupied @ occupied.T
        focks.append(system.h + system.interaction.mean_field(rho))
        residuals.append((focks[-1] @ rho - rho @ focks[-1]).ravel())
        if np.abs(residuals[-1]).max() < SETTLED:
            return rho
        recent, errors = np.array(focks[-12:]), np.array(residuals[-12:])
        weights = np.linalg.lstsq((errors - errors[-1]).T, -errors[-1], rcond=1e-12)[0]
        fock = recent[-1] + np.tensordot(weights, recent - recent[-1], 1)
    return nb.hartree_fock(system).rho
