"""The determinants of one spin, or of spin orbitals, and the operators E_pq = c†_p c_q between them."""

import math
from itertools import combinations, product

import numpy as np
from scipy import sparse
from scipy.linalg import schur
from scipy.sparse.linalg import expm_multiply

from negfbench.toolkit import Array, dagger


def times(operator: sparse.csr_array | Array, psi: Array) -> Array:
    if np.iscomplexobj(operator) or not np.iscomplexobj(psi):
        return operator @ psi
    return (operator @ np.ascontiguousarray(psi).view(float)).view(complex)


class Strings:
    def __init__(self, size: int, particles: int) -> None:
        self.size, self.count = size, math.comb(size, particles)
        self.orbitals = np.array(list(combinations(range(size), particles)), int).reshape(self.count, particles)
        filled, bits = self.occupations().astype(bool), 1 << np.arange(size, dtype=np.uint64)
        masks, below = bits[self.orbitals].sum(axis=1), filled.cumsum(axis=1) - filled
        order, entries = masks.argsort(), []
        for p, q in product(range(size), repeat=2):
            source = np.flatnonzero(filled[:, q] & (~filled[:, p] | (p == q)))
            target = order[np.searchsorted(masks, masks[source] ^ bits[q] ^ bits[p], sorter=order)]
            passed = below[source, q] + below[source, p] - (q < p)
            entries.append([np.full(len(source), p * size + q), target, source, 1 - 2 * (passed % 2)])
        # E_pq takes `source` to `sign` times `target`, where `pair` is p N + q.
        self.pair, self.target, self.source, self.sign = np.concatenate(entries, axis=1)

    def operator(self, matrix: Array) -> sparse.csr_array:
        """Σ_pq matrix_pq E_pq."""
        values = matrix.ravel()[self.pair] * self.sign
        kept = values != 0
        return sparse.csr_array((values[kept], (self.target[kept], self.source[kept])), shape=(self.count,) * 2)

    def occupations(self) -> Array:
        filled = np.zeros((self.count, self.size))
        np.put_along_axis(filled, self.orbitals, 1, axis=1)
        return filled

    def determinant(self, occupied: Array) -> Array:
        """The amplitudes of the state with these orbitals, given as columns."""
        return np.linalg.det(occupied[self.orbitals])

    def rotated(self, psi: Array, u: Array) -> Array:
        """With the unitary u applied to each particle of the first index: exp(Σ_pq (log u)_pq E_pq) ψ."""
        triangle, vectors = schur(u, output="complex")
        return expm_multiply(self.operator(vectors * np.log(triangle.diagonal()) @ dagger(vectors)), psi)

    def density_matrix(self, psi: Array) -> Array:
        """ρ_qp = ⟨E_pq⟩ for the first index of ψ."""
        if psi.shape[1] == 1:
            terms = self.sign * psi[self.source, 0] * psi[self.target, 0].conj()
        else:
            terms = self.sign * (psi @ psi.conj().T)[self.source, self.target]
        real, imag = (np.bincount(self.pair, part, self.size**2) for part in (terms.real, terms.imag))
        return (real + 1j * imag).reshape(self.size, self.size).T
