"""Recognise the overlap matrix of a basis that is not orthonormal, and leave that basis."""

import re

import numpy as np

from ..errors import InputError
from .validation import Array, dagger

OVERLAP_NAME = re.compile(r"s|s1e?|s_?(ao|ij|mat|matrix)|.*(overlap|ovl|olap).*", re.I)
SMALLEST_EIGENVALUE = 1e-8


def is_named_overlap(name: str, matrix: Array) -> bool:
    return bool(OVERLAP_NAME.fullmatch(name)) and _is_metric(matrix)


def looks_like_overlap(name: str, matrix: Array) -> bool:
    """By its name, or by the ones that normalised functions leave on its diagonal."""
    normalised = np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-6)
    return is_named_overlap(name, matrix) or (normalised and _is_metric(matrix))


def _is_metric(matrix: Array) -> bool:
    """Positive, with basis functions that do overlap."""
    off_diagonal = np.abs(matrix - np.diag(matrix.diagonal())).max() > 1e-6
    return bool(off_diagonal and matrix.diagonal().real.min() > 0 and np.linalg.eigvalsh(matrix)[0] > -1e-6)


def belongs_to(overlap: Array, v: Array) -> bool:
    """False for an overlap that was saved beside integrals in other, orthonormal orbitals.

    The potential of all orbitals, Σ_k (ij|kk), is smooth, and so nearly S_ij times its mean on i and j.
    """
    if np.einsum("ijji->ij", v).real.min() <= 0:
        # These are no Coulomb integrals, so there is only the name to go by.
        return True
    found, expected = (m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (np.einsum("ikkj->ij", v), overlap))
    return bool(np.linalg.norm(found - expected) < 0.7 * np.linalg.norm(expected - np.eye(len(v))))


def loewdin_orbitals(name: str, overlap: Array) -> Array:
    """S^(−1/2), whose columns are the orthonormal orbitals that lie closest to the basis."""
    values, vectors = np.linalg.eigh(overlap)
    if values[0] < SMALLEST_EIGENVALUE:
        raise InputError(
            f"the overlap {name} has the eigenvalue {values[0]:.1e}, so the basis is linearly dependent; "
            "give the integrals in orthonormal orbitals"
        )
    return (vectors / np.sqrt(values)) @ dagger(vectors)


def in_orbitals(v: Array, orbitals: Array, eightfold: bool) -> Array:
    """v[i,j,k,l] = (il|jk) in new orbitals, given as columns. Its symmetries hold exactly."""
    for coefficients in (orbitals.conj(), orbitals.conj(), orbitals, orbitals):
        v = np.tensordot(v, coefficients, (0, 0))
    v = (v + v.transpose(1, 0, 3, 2)) / 2
    v = (v + v.T.conj()) / 2
    return (v + v.transpose(3, 1, 2, 0)) / 2 if eightfold else v
