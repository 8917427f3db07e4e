"""The products of `quarter.py` that read v itself. With eight-fold symmetry, v_abdc = v_adbc halves them."""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, jit


class FirstIndex:
    """A result is held as [real or imaginary, (b, d), c], where (b, d) is one number for both orders if it can be."""

    def __init__(self, interaction: nb.General) -> None:
        v, n = interaction.v, interaction.size
        self.size, self.pairs = n, None
        if interaction.eightfold:
            b, d = np.tril_indices(n)
            self.pairs = np.empty((n, n), np.intp)
            self.pairs[b, d] = self.pairs[d, b] = np.arange(len(b))
            v, self._whole = np.take(v.reshape(n, n * n, n), b * n + d, axis=1), np.empty((2, n * n, n))
        self.v = np.concatenate([v.real, v.imag]).reshape(2 * n, -1) if np.iscomplexobj(v) else v.reshape(n, -1)
        self.length = self.v.shape[1]

    def forward(self, rows: Array, buffer: Array) -> Array:
        """Σ_a rows_na v_abdc, for each n."""
        factors = np.stack([rows.real, rows.imag], axis=1)
        if len(self.v) > self.size:
            factors = np.concatenate([factors, np.stack([-rows.imag, rows.real], axis=1)], axis=2)
        np.matmul(factors.reshape(2 * len(rows), -1), self.v, out=buffer[: len(rows)].reshape(2 * len(rows), -1))
        return buffer[: len(rows)]

    def unpacked(self, packed: Array) -> Array:
        """As [(real or imaginary, b), (d, c)]. It lasts until the next call."""
        if self.pairs is not None:
            packed = np.take(packed.reshape(2, -1, self.size), self.pairs.ravel(), axis=1, out=self._whole, mode="clip")
        return packed.reshape(2 * self.size, -1)

    def fold(self, whole: Array, packed: Array) -> None:
        """The adjoint of `unpacked`, for an array that it gave."""
        if self.pairs is not None:
            _fold(whole.reshape(2, *[self.size] * 3), packed.reshape(2, -1, self.size))

    def meet(self, tensors: Array) -> Array:
        """Σ_bdc v_abdc tensors_nbdc as [a, n]."""
        sums = (self.v @ tensors.reshape(2 * len(tensors), -1).T).view(complex)
        return sums if len(sums) == self.size else sums[: self.size] + 1j * sums[self.size :]


@jit()
def _fold(whole: Array, packed: Array) -> None:
    for part in range(2):
        for b in range(whole.shape[1]):
            for d in range(b + 1):
                target, weight = packed[part, b * (b + 1) // 2 + d], 1.0 * (d < b)
                for c in range(len(target)):
                    target[c] = whole[part, b, d, c] + weight * whole[part, d, b, c]
