"""Seeded interactions, matrices and systems with uneven values, for benchmarks and checks."""

from typing import NamedTuple

import numpy as np

from ..arguments import whole_number
from ..errors import unknown_name
from ..host.memory import require_memory
from .interactions import Diagonal, General, Interaction, Symmetric
from .system import System
from .validation import Array, dagger

# "general" has the eight-fold symmetry of real orbitals; the last two have only the four that always hold.
FAMILIES = ("diagonal", "symmetric", "general", "general-fourfold", "general-complex")
# The leading factors of a general interaction have eigenvalues of order size / 2.
TAIL = 0.02
LATEST_TIME = 10.0


def kind_of(family: str) -> str:
    if family not in FAMILIES:
        raise unknown_name("interaction", family, FAMILIES)
    return family.partition("-")[0]


def require_sample_fits(family: str, size: int) -> None:
    # Building and symmetrising v holds about six copies of it at once.
    entries = size**4 if kind_of(family) == "general" else size**2
    copy_bytes = entries * (16 if family == "general-complex" else 8)
    require_memory(6 * copy_bytes, f"a {family} interaction with N_b = {size}", "choose a smaller size")


def sample_interaction(family: str, size: int, seed: int = 0) -> Interaction:
    """Return a seeded repulsive interaction of order one, with exactly the symmetries of its family.

    The families are diagonal, symmetric, general (eight-fold), general-fourfold and general-complex.

    `size` is the number of orbitals, and the same `seed` gives the same interaction.

    >>> from negfbench.toolkit import sample_interaction
    >>> sample_interaction("general", 3).dense().shape
    (3, 3, 3, 3)
    """
    require_sample_fits(family, whole_number("size", size))
    rng = np.random.default_rng([seed, size])
    if family == "diagonal":
        return Diagonal(rng.uniform(0.5, 1.5, size))
    if family == "symmetric":
        V = rng.uniform(0.1, 0.6, (size, size))
        return Symmetric((V + V.T) / 2 + np.eye(size) / 2)
    # (ij|kl) = Σ_a L_aij L_akl with Hermitian L_a, as in a Cholesky decomposition of Coulomb integrals.
    factors = sample_matrices(2 * size, size, rng)
    factors = (factors + dagger(factors)) / np.sqrt(8 * size)
    if family == "general":
        factors = factors.real
    eri = np.tensordot(factors, factors, (0, 0))
    eri = eri if family == "general-complex" else np.ascontiguousarray(eri.real)
    _add_full_rank_tail(eri, family, rng)
    return General.from_chemist(eri, symmetry=4)


def _add_full_rank_tail(eri: Array, family: str, rng: np.random.Generator) -> None:
    """Real integrals have no low rank, so a kernel that counts on one must fail here too.

    As a matrix of pairs, the tail is noise with eigenvalues within ± TAIL / 2, plus TAIL to keep it positive.
    """
    size = len(eri)
    tail = rng.uniform(-1, 1, eri.shape)
    if np.iscomplexobj(eri):
        tail = tail + 1j * rng.uniform(-1, 1, eri.shape)
    tail *= TAIL / (2 * size)
    i, j = np.indices((size, size))
    tail[i, j, j, i] += TAIL
    for swap in [(2, 3, 0, 1), (1, 0, 3, 2)] + [(1, 0, 2, 3)] * (family == "general"):
        tail += tail.transpose(swap).conj() if swap == (1, 0, 3, 2) else tail.transpose(swap)
        tail /= 2
    eri += tail


def sample_matrices(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return complex matrices with no symmetry and a norm of order one."""
    return rng.standard_normal((count, size, 2 * size)).view(complex) / np.sqrt(size)


def generic_matrix(size: int) -> Array:
    """Return a fixed matrix with no structure, through which an operator or a drive is seen in few numbers."""
    count = np.arange(1.0, size**2 + 1).reshape(size, size)
    return np.sin(count**2) + 1j * np.cos(count**1.5)


def sample_system(family: str, size: int, seed: int = 0) -> tuple[System, Array]:
    """Return a generic system, and a half-filled determinant that is far from stationary."""
    h, mixer = sample_matrices(2, size, np.random.default_rng([seed, size, 1]))
    occupied = np.linalg.qr(mixer)[0][:, : max(1, size // 2)]
    system = System((h + dagger(h)) / 2, sample_interaction(family, size, seed), 2 * occupied.shape[1])
    return system, occupied @ dagger(occupied)


class FreeMotion(NamedTuple):
    """A state that moves under a fixed Fock matrix, which gives physical Green's functions at little cost."""

    fock: Array
    rho: Array

    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return G≶(t,t′) and G≷(t′,t) at seeded times, lesser and greater in turn."""
        levels, states = np.linalg.eigh(self.fock)
        phases = np.exp(-1j * rng.uniform(0, LATEST_TIME, (2, count, 1, 1)) * levels)
        u, u_prime = (states * phases) @ dagger(states)
        hole = (np.arange(count) % 2)[:, None, None] * np.eye(len(levels))
        own, other = 1j * (self.rho - hole), 1j * (self.rho + hole - np.eye(len(levels)))
        return u @ own @ dagger(u_prime), u_prime @ other @ dagger(u)
