"""The benchmark `fock`: the Hartree-Fock self-energy, for real orbitals and a Hermitian ρ.

    (Σ_HF)_ij = Σ_kl (2 v_iklj − v_ikjl) ρ_lk

The size is N_b. v is fixed, and each call gets ρ.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, dagger, sample_interaction

Fock = Callable[[Array], Array]


def fixed(size: int, rng: np.random.Generator) -> tuple[Array]:
    return (sample_interaction("general", size, seed=int(rng.integers(2**31))).dense(),)


def inputs(size: int, rng: np.random.Generator) -> tuple[Array]:
    """A half-filled determinant of complex orbitals."""
    orbitals = np.linalg.qr(rng.normal(size=(size, 2 * size)).view(complex))[0][:, : max(1, size // 2)]
    rho = orbitals @ dagger(orbitals)
    return ((rho + dagger(rho)) / 2,)


def reference(v: Array, rho: Array) -> Array:
    return 2 * np.einsum("iklj,lk->ij", v, rho) - np.einsum("ikjl,lk->ij", v, rho)


def plain(v: Array, rho: Array) -> Array:
    """One entry at a time."""
    sigma = np.empty_like(rho)
    for i, j in np.ndindex(sigma.shape):
        sigma[i, j] = np.sum((2 * v[i, :, :, j] - v[i, :, j, :]) * rho.T)
    return sigma


def both_terms(v: Array) -> Array:
    """w_ijlk = 2 v_iklj − v_ikjl, so that Σ_ij = Σ_lk w_ijlk ρ_lk."""
    return 2 * v.transpose(0, 3, 2, 1) - v.transpose(0, 2, 3, 1)


def einsum(v: Array) -> Fock:
    # Converted once, since NumPy would copy a real operand to complex on every call.
    return partial(np.einsum, "ijlk,lk->ij", np.ascontiguousarray(both_terms(v), complex))


def packed(v: Array) -> Fock:
    """Re ρ is symmetric and gives Re Σ. Im ρ is antisymmetric and gives Im Σ.

    So each needs only the pairs i ≤ j and l ≤ k. The time goes into reading w, and this reads half of it, as reals.
    """
    size = len(v)
    i, j = np.triu_indices(size)
    rows = both_terms(v)[i, j]
    symmetric = np.ascontiguousarray((rows[:, i, j] + rows[:, j, i]) * np.where(i == j, 0.5, 1.0))
    antisymmetric = np.ascontiguousarray(rows[:, i, j] - rows[:, j, i])
    upper, lower = i * size + j, j * size + i

    def fock(rho: Array) -> Array:
        pairs = rho.take(upper)
        triangle = symmetric @ pairs.real.copy() + 1j * (antisymmetric @ pairs.imag.copy())
        sigma = np.empty(size * size, complex)
        sigma[lower], sigma[upper] = triangle.conj(), triangle
        return sigma.reshape(size, size)

    return fock


@nb.hookimpl
def negfbench_benchmarks() -> list[nb.Benchmark | nb.Kernel]:
    return [
        nb.Benchmark(
            name="fock",
            summary="the Hartree-Fock self-energy, against N_b",
            fixed=fixed,
            inputs=inputs,
            reference=reference,
            sizes=(8, 16, 32, 48),
            flops=lambda n: n**4,
        ),
        nb.Kernel(name="plain", benchmark="fock", factory=lambda v: partial(plain, v), flops=lambda n: 6 * n**4),
        nb.Kernel(name="einsum", benchmark="fock", factory=einsum, flops=lambda n: 8 * n**4),
        nb.Kernel(name="packed", benchmark="fock", factory=packed),
    ]
