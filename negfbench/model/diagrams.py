"""The approximations to the correlator, as the plain equations that propagators are judged against.

In spin orbitals, with V_(ij),(kl) = v_ijlk, the swap P of two particles, A = V (1 − P) and ρ̄ = 1 − ρ:

    i dρ/dt = [h + Tr₂(A ρ₂), ρ] + Tr₂[V, c],        i dc/dt = [F₁ + F₂, c] + the diagram's terms.

Joost, Schlünzen and Bonitz, arXiv:2002.12717; Joost et al., arXiv:2202.10061. Everything here costs N⁶.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .spin import for_both_spins, interaction_for_both_spins
from .system import System
from .validation import Array, dagger

SECOND_BORN = "second-born"


class Pair(NamedTuple):
    """Two-particle matrices at one moment."""

    V: Array
    swap: Array
    first: Array
    """ρ₁."""
    second: Array
    c: Array


def direct_source(at: Pair) -> Array:
    """Ψ(V) = ρ̄₁ ρ̄₂ V ρ₁ ρ₂ − h.c."""
    one = np.eye(len(at.c))
    half = (one - at.first) @ (one - at.second) @ at.V @ at.first @ at.second
    return half - dagger(half)


def source(at: Pair) -> Array:
    """Ψ(A)."""
    return direct_source(at._replace(V=at.V - at.V @ at.swap))


def ladder(at: Pair) -> Array:
    """Λ = (1 − ρ₁ − ρ₂) V c − h.c."""
    half = (np.eye(len(at.c)) - at.first - at.second) @ at.V @ at.c
    return half - dagger(half)


def screening(at: Pair) -> Array:
    """Π(V) = Tr₃([V₁₃, ρ₁] c₂₃) + (1 ↔ 2)."""
    one = np.einsum("iakb,jbla->ijkl", _indexed(at.V @ at.first - at.first @ at.V), _indexed(at.c)).reshape(at.c.shape)
    return one + at.swap @ one @ at.swap


def polarisation(at: Pair) -> Array:
    """Π(A) (1 − P)."""
    direct = screening(at._replace(V=at.V - at.V @ at.swap))
    return direct - direct @ at.swap


Term = Callable[[Pair], Array]

DIAGRAMS: dict[str, tuple[Term, ...]] = {
    SECOND_BORN: (source,),
    "gw": (direct_source, screening),
    "t-matrix": (source, ladder),
    "dsl": (source, ladder, polarisation),
}


def literal_rho(system: System, rho0: Array, terms: Sequence[Term], duration: float) -> Array:
    """ρ after this time, from an uncorrelated ρ₀."""
    from scipy.integrate import solve_ivp

    h, v = system.h, system.interaction.dense()
    if not system.spin_orbitals:
        h, v, rho0 = for_both_spins(h), interaction_for_both_spins(system.interaction).dense(), for_both_spins(rho0)
    n, one = len(h), np.eye(len(h))
    V, swap = v.swapaxes(2, 3).reshape(n * n, -1), _indexed(np.eye(n * n)).swapaxes(0, 1).reshape(n * n, -1)

    def rate(_: float, y: Array) -> Array:
        rho, c = y[: n * n].reshape(n, n), y[n * n :].reshape(n * n, -1)
        at = Pair(V, swap, np.kron(rho, one), np.kron(one, rho), c)
        fock = h + _second_traced((V - V @ swap) @ at.second)
        both = np.kron(fock, one) + np.kron(one, fock)
        of_rho = fock @ rho - rho @ fock + _second_traced(V @ c - c @ V)
        return -1j * np.concatenate([of_rho, both @ c - c @ both + sum(term(at) for term in terms)], axis=None)

    start = np.concatenate([rho0, np.zeros(n**4, complex)], axis=None)
    end = solve_ivp(rate, (0, duration), start, "DOP853", rtol=1e-10, atol=1e-10).y[: n * n, -1]
    return end.reshape(n, n)[: system.size, : system.size]


def _indexed(matrix: Array) -> Array:
    return matrix.reshape((round(len(matrix) ** 0.5),) * 4)


def _second_traced(matrix: Array) -> Array:
    return np.einsum("ibkb->ik", _indexed(matrix))
