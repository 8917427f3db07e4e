"""The plain equations against which plugins are checked: the second-Born self-energy, and the further diagrams.

Kernels are judged against the second-Born self-energy, either in full or between two probe vectors:

    Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm)

Propagators are judged against the approximations to the correlator c. In spin orbitals, with V_(ij),(kl) = v_ijlk,
the swap P of two particles, A = V (1 − P) and ρ̄ = 1 − ρ:

    i dρ/dt = [h + Tr₂(A ρ₂), ρ] + Tr₂[V, c],        i dc/dt = [F₁ + F₂, c] + the diagram's terms.

See Joost, Schlünzen and Bonitz, arXiv:2002.12717; Joost et al., arXiv:2202.10061. Each of these terms costs N⁶.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .interactions import Diagonal, Interaction, Symmetric
from .spin import for_both_spins, interaction_for_both_spins
from .system import System
from .validation import Array, dagger

SECOND_BORN = "second-born"


def literal_terms(v: Array, G: Array, Gbar: Array) -> tuple[Array, Array]:
    """Return the bubble and the exchange term as printed, with Σ = 2 bubble − exchange. They cost N⁸ per matrix."""
    bubble = np.einsum("irpn,mqsj,...nm,...sr,...pq->...ij", v, v, G, Gbar, G, optimize=False)
    exchange = np.einsum("irpn,mqsj,...nq,...sr,...pm->...ij", v, v, G, Gbar, G, optimize=False)
    return bubble, exchange


def literal_sigma(interaction: Interaction, G: Array, Gbar: Array) -> Array:
    bubble, exchange = literal_terms(interaction.dense(), G, Gbar)
    return 2 * bubble - exchange


def probed_sigma(interaction: Interaction, G: Array, Gbar: Array, x: Array, y: Array) -> Array:
    """Return xᵀΣy for each matrix of a stack, without forming Σ: N⁴ for a general v, N³ for a lattice."""
    GbarT = Gbar.swapaxes(1, 2)
    if isinstance(interaction, Diagonal):
        return (x * interaction.U) @ (G * G * GbarT) @ (y * interaction.U)
    if isinstance(interaction, Symmetric):
        V = interaction.V
        bubble = x @ (G * (V @ (G * GbarT) @ V)) @ y
        return 2 * bubble - (((V * x) @ G) * GbarT * ((G * y) @ V)).sum(axis=(1, 2))
    v = interaction.dense()
    left_rpn = np.einsum("i,irpn->rpn", x, v)
    right_mqs = np.einsum("mqsj,j->mqs", v, y)
    right_sqm = 2 * right_mqs.transpose(2, 1, 0) - right_mqs.transpose(2, 0, 1)
    return np.array(
        [np.sum(np.tensordot(gbar, g.T @ left_rpn @ g, 1) * right_sqm) for g, gbar in zip(G, Gbar, strict=True)]
    )


def relative_error(value: Array, expected: Array) -> float:
    """Return max |value − expected| / max |expected|; infinite if the value is not finite."""
    if not np.isfinite(value).all():
        return float("inf")
    return float(np.abs(value - expected).max() / max(np.abs(expected).max(), 1e-300))


class Pair(NamedTuple):
    """Two-particle matrices at one moment."""

    V: Array
    swap: Array
    first: Array
    """ρ₁."""
    second: Array
    c: Array


def direct_source(at: Pair) -> Array:
    """Return Ψ(V) = ρ̄₁ ρ̄₂ V ρ₁ ρ₂ − h.c."""
    one = np.eye(len(at.c))
    half = (one - at.first) @ (one - at.second) @ at.V @ at.first @ at.second
    return half - dagger(half)


def source(at: Pair) -> Array:
    """Return Ψ(A)."""
    return direct_source(at._replace(V=at.V - at.V @ at.swap))


def ladder(at: Pair) -> Array:
    """Return Λ = (1 − ρ₁ − ρ₂) V c − h.c."""
    half = (np.eye(len(at.c)) - at.first - at.second) @ at.V @ at.c
    return half - dagger(half)


def screening(at: Pair) -> Array:
    """Return Π(V) = Tr₃([V₁₃, ρ₁] c₂₃) + (1 ↔ 2)."""
    one = np.einsum("iakb,jbla->ijkl", _indexed(at.V @ at.first - at.first @ at.V), _indexed(at.c)).reshape(at.c.shape)
    return one + at.swap @ one @ at.swap


def polarisation(at: Pair) -> Array:
    """Return Π(A) (1 − P)."""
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
    """Return ρ after `duration` under the equations with these terms, from an uncorrelated ρ₀."""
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
