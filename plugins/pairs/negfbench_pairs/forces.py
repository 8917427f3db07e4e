"""What the interaction does to the amplitudes, R, and to the orbitals, M = Tr₂[W, g]_vo, with W = 2V − VP.

Virtual indices stay in the basis of the system, so the integrals are transformed only in their occupied ones. With
Q = Tr₂(W g), M = Q_vo − Q_ov†. The energy is at most quadratic in C, and R̃ is its derivative, so

    tr(W g) = Re tr[C̃† (V_vvoo + R)].
"""

from typing import NamedTuple

import numpy as np

from negfbench.toolkit import Array, dagger

from .amplitudes import as_matrix, by_first, exchanged, mirrored, on_first, spin_summed
from .integrals import Integrals


class Forces(NamedTuple):
    R: Array
    M: Array
    energy: float


def second_born(integrals: Integrals, u_o: Array, C: Array) -> Forces:
    """g has the blocks g_vvoo = C and g_oovv = C† alone, and R = V_vvoo."""
    source, ladder = integrals.source_and_ladder(u_o, C)
    C_tilde = spin_summed(C)
    M = _traced(ladder, u_o) - _against(C_tilde, on_first(dagger(u_o), source))
    return Forces(source, M, 2 * float(np.vdot(C_tilde, source).real))


def dsl(integrals: Integrals, u_o: Array, C: Array) -> Forces:
    """g gains g_vvvv = C C†, g_oooo = C† C and the rings. As matrices of (a, i) and (b, j), with Cˣ = C P,

    g_aj,ib = (C̃ C̃† − Cˣ Cˣ†) / 2,      g_aj,bi = −Cˣ Cˣ†,      X = V_aj,ib,      D = V_aj,bi,
    R = V_vvoo + V_vvvv C + C V_oooo + B + P B P,      B = (X − D/2) C̃ − D Cˣ / 2 − (D Cˣ) P.
    """
    source, ladder = integrals.source_and_ladder(u_o, C)
    rings, o_adjoint = integrals.rings(u_o), dagger(u_o)
    C_crossed = np.ascontiguousarray(exchanged(C))
    C_tilde = C + C - C_crossed
    crossed, B = _ring(rings.D, C_crossed), _ring(rings.X - 0.5 * rings.D, C_tilde)
    B -= 0.5 * crossed
    B -= exchanged(crossed)

    source_o = on_first(o_adjoint, source)
    V_oooo, C_by_pairs = _by_pairs(on_first(o_adjoint, np.ascontiguousarray(mirrored(source_o)))), _by_pairs(C)
    R = source + ladder + _from_pairs(C_by_pairs @ V_oooo, C) + B + mirrored(B)

    # W weighs the two rings of g as V weighs these.
    direct = _ring(C_tilde, C_tilde.conj())
    exchange = -1.5 * _ring(C_crossed, C_crossed.conj()) - 0.5 * direct
    of_holes = _from_pairs(_by_pairs(source) @ (dagger(C_by_pairs) @ C_by_pairs), C)
    M = _traced(ladder + of_holes, u_o) + rings.traced(direct, exchange)
    M -= _against(C_tilde, source_o + on_first(o_adjoint, ladder))
    M -= _against(direct, on_first(o_adjoint, rings.X)) + _against(exchange, on_first(o_adjoint, rings.D))
    return Forces(R, M, np.vdot(C_tilde, source + R).real)


def _ring(first: Array, second: Array) -> Array:
    return (as_matrix(first) @ as_matrix(second)).reshape(first.shape)


def _traced(Z: Array, u_o: Array) -> Array:
    """Tr₂ Z̃, with the second particle in an occupied orbital."""
    return (as_matrix(spin_summed(Z)) @ u_o.conj().ravel()).reshape(u_o.shape)


def _against(virtual: Array, occupied: Array) -> Array:
    """Tr₂(virtual occupied†)."""
    return by_first(virtual) @ dagger(by_first(occupied))


def _by_pairs(T: Array) -> Array:
    """As a matrix of (a, b) and (i, j)."""
    return as_matrix(T.swapaxes(1, 2))


def _from_pairs(matrix: Array, like: Array) -> Array:
    return matrix.reshape(like.swapaxes(1, 2).shape).swapaxes(1, 2)


DIAGRAMS = {"second-born": second_born, "dsl": dsl}
