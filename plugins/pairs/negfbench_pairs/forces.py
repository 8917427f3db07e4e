"""What the interaction does to the amplitudes, R, and to the orbitals, M = Tr₂[W, g]_vo, with W = 2V − VP.

With Q = Tr₂(W g), M = Q_vo − Q_ov†. The energy is at most quadratic in C, and R̃ is its derivative, so

    tr(W g) = Re tr[C̃† (V_vvoo + R)].

The integrals are transformed only where two indices are occupied. Whatever meets the others, C and the rings of g, is
taken to the basis of the system instead. R and M are in the orbitals u.
"""

import numpy as np

from negfbench.toolkit import Array

from .amplitudes import (
    as_matrix,
    by_first,
    by_last,
    mirrored,
    on_first,
    over_the_last_three,
    permuted,
    spin_summed,
    with_exchange,
)
from .integrals import Integrals, ladder, rings
from .matrices import add, adjoint, adjoint_product, inner, overlap, product, real_product


@inner
def second_born(V: Integrals, bra: Array, C: Array) -> tuple[Array, Array, float]:
    """R, M and tr(W g), with bra = u†. g has the blocks g_vvoo = C and g_oovv = C† alone, and R = V_vvoo."""
    o = C.shape[1]
    u_v = adjoint(bra[o:])
    whole = on_first(u_v, mirrored(on_first(u_v, C)))
    source = on_first(bra, ladder(V, _both_filled(adjoint(bra[:o]))))
    R, M = on_first(bra[o:], mirrored(source[o:])), _traced(on_first(bra[:o], ladder(V, whole)))
    add(M, -1.0, over_the_last_three(spin_summed(whole), source[:o]))
    return R, product(bra[o:], M), 2 * overlap(spin_summed(C), R)


@inner
def dsl(V: Integrals, bra: Array, C: Array) -> tuple[Array, Array, float]:
    """g gains g_vvvv = C C†, g_oooo = C† C and the rings. As matrices of (a, i) and (b, j), with Cˣ = C P,

    g_aj,ib = (C̃ C̃† − Cˣ Cˣ†) / 2,      g_aj,bi = −Cˣ Cˣ†,      X = V_aj,ib,      D = V_aj,bi,
    R = V_vvoo + V_vvvv C + C V_oooo + B + P B P,      B = (X − D/2) C̃ − D Cˣ / 2 − (D Cˣ) P.
    """
    v, o = C.shape[:2]
    u_o, u_v = adjoint(bra[:o]), adjoint(bra[o:])
    # C with one virtual index in the basis of the system, and with both.
    half = on_first(u_v, C)
    whole = on_first(u_v, mirrored(half))
    # W weighs the two rings of g as V weighs these.
    direct, exchange = _square(spin_summed(half), 1.0), _square(with_exchange(0.0, 1.0, half), -1.5)
    add(exchange, -0.5, direct)
    X, D, M = rings(V, u_o, direct, exchange)
    C_tilde, whole_tilde = spin_summed(C), spin_summed(whole)
    # One ladder gives V_vvoo + V_vvvv C. What else is needed of V (u_o ⊗ u_o) is part of X, as V is Hermitian.
    add(whole, 1.0, _both_filled(u_o))
    both, X, D = on_first(bra, ladder(V, whole)), on_first(bra, X), on_first(bra, D)
    source_ov = permuted(adjoint(as_matrix(X[:o])).reshape(len(bra), o, o, o), (0, 1, 3, 2))
    of_ladder = _traced(both[:o])
    add(of_ladder, -1.0, _traced(mirrored(source_ov)))

    X_own, D_own = _hermitian_ring(bra[o:], X[o:]), _hermitian_ring(bra[o:], D[o:])
    add(X_own, -0.5, D_own)
    B = product(X_own, as_matrix(C_tilde)).reshape(C.shape)
    add(B, 1.0, with_exchange(-0.5, -1.0, product(D_own, as_matrix(with_exchange(0.0, 1.0, C))).reshape(C.shape)))
    C_by_pairs = _by_pairs(C)
    of_holes = product(C_by_pairs, _by_pairs(on_first(bra[:o], source_ov)))
    R = on_first(bra[o:], mirrored(both[o:]))
    for term in (B, mirrored(B), permuted(of_holes.reshape(v, v, o, o), (0, 2, 1, 3))):
        add(R, 1.0, term)

    holes = adjoint_product(C_by_pairs, _by_pairs(C_tilde)).reshape(o, o, o, o)
    add(M, 1.0, product(by_first(source_ov), by_last(permuted(holes, (0, 3, 1, 2)))))
    add(M, 1.0, of_ladder)
    for of_g, of_V in ((whole_tilde, both), (direct, X), (exchange, D)):
        add(M, -1.0, over_the_last_three(of_g, of_V[:o]))
    return R, product(bra[o:], M), overlap(u_o, of_ladder) + overlap(C_tilde, R)


@inner
def _both_filled(u_o: Array) -> Array:
    """u_o ⊗ u_o."""
    return product(u_o.reshape(u_o.size, 1), u_o.reshape(1, u_o.size)).reshape(u_o.shape + u_o.shape)


@inner
def _square(T: Array, factor: float) -> Array:
    """factor · T T†. It is Hermitian, so one real product holds all of it: Re + Im = Re[(1 − i) T T†]."""
    n, o = T.shape[:2]
    turned = np.zeros_like(T)
    add(turned, factor * (0.5 - 0.5j), T)
    both = real_product(as_matrix(turned).view(np.float64), as_matrix(T).view(np.float64).T.copy())
    out = np.empty((n * o, n * o), np.complex128)
    for row in range(n * o):
        for column in range(n * o):
            out[row, column] = complex(both[row, column] + both[column, row], both[row, column] - both[column, row])
    return out.reshape(n, o, n, o)


@inner
def _hermitian_ring(virtual_bra: Array, half: Array) -> Array:
    """The matrix in the orbitals, from one whose first index is there already."""
    v, o, n, _ = half.shape
    return as_matrix(on_first(virtual_bra, adjoint(as_matrix(half)).reshape(n, o, v, o)))


@inner
def _traced(Z: Array) -> Array:
    """Tr₁ Z̃, for a Z whose first particle is in occupied orbitals."""
    o, _, n, _ = Z.shape
    out = np.zeros((n, o), np.complex128)
    for j in range(o):
        for p in range(n):
            for i in range(o):
                out[p, i] += 2 * Z[j, j, p, i] - Z[j, i, p, j]
    return out


@inner
def _by_pairs(T: Array) -> Array:
    """As a matrix of (a, b) and (i, j)."""
    return as_matrix(permuted(T, (0, 2, 1, 3)))
