"""The determinants of one spin, and the operators E_pq = c†_p c_q between them."""

from bisect import bisect
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.linalg import schur
from scipy.sparse.linalg import expm_multiply

from negfbench.toolkit import Array, dagger


def times(operator: sparse.csr_array, psi: Array) -> Array:
    if np.iscomplexobj(operator) or not np.iscomplexobj(psi):
        return operator @ psi
    return (operator @ np.ascontiguousarray(psi).view(float)).view(complex)


class Strings:
    def __init__(self, size: int, particles: int) -> None:
        strings = list(combinations(range(size), particles))
        number = {string: index for index, string in enumerate(strings)}
        entries = []
        for source, string in enumerate(strings):
            for position, q in enumerate(string):
                rest = string[:position] + string[position + 1 :]
                for p in set(range(size)) - set(rest):
                    place = bisect(rest, p)
                    target = number[(*rest[:place], p, *rest[place:])]
                    entries.append((p * size + q, target, source, (-1) ** (position + place)))
        self.size, self.count = size, len(strings)
        self.orbitals = np.array(strings, int).reshape(self.count, particles)
        # E_pq takes `source` to `sign` times `target`, where `pair` is p N + q.
        self.pair, self.target, self.source, self.sign = np.array(entries, int).reshape(-1, 4).T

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
        """ρ_qp = ⟨E_pq⟩ for the first spin of ψ[up string, down string]."""
        terms = self.sign * (psi @ psi.conj().T)[self.source, self.target]
        real, imag = (np.bincount(self.pair, part, self.size**2) for part in (terms.real, terms.imag))
        return (real + 1j * imag).reshape(self.size, self.size).T
