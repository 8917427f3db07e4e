"""Matrices that repeat from cell to cell of a periodic lattice, as one small block for each momentum."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..arguments import whole_number
from ..errors import InputError
from .validation import Array

MOMENTUM = "momentum"
"""The option that allows a solution for each k, and the setting which says that a run or a state is one."""

MOST_AXES = 3
# A matrix repeats if it does so to this share of its entries. A converged state is not more exact.
REPEATING = 1e-10


@dataclass(frozen=True)
class Cells:
    """The cells of a periodic lattice, whose `shape` gives their number along each axis.

    The orbitals of a cell follow each other, and the cells go in the order of a C array. A matrix that repeats has the
    entries M_ab(R − R′), and for each momentum k = 2π n / shape, in the same order, the block

        M_ab(k) = Σ_r exp(−i k · r) M_ab(r).

    >>> from negfbench.toolkit import Cells
    >>> hop = np.roll(np.eye(4), 1, axis=0)
    >>> print(Cells((4,)).blocks(-hop - hop.T).real.ravel() + 0)
    [-2.  0.  2.  0.]
    """

    shape: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of cells, which is also that of the momenta."""
        return math.prod(self.shape)

    def to_momenta(self, array: Array, axis: int = 0) -> Array:
        """Return the Fourier transform of `array` along the `axis` that counts the cells."""
        from scipy.fft import fftn

        return self._transformed(fftn, array, axis)

    def to_places(self, array: Array, axis: int = 0) -> Array:
        """Return the inverse of `to_momenta`, for the `array` and its `axis` of momenta."""
        from scipy.fft import ifftn

        return self._transformed(ifftn, array, axis)

    def _transformed(self, transform: Any, array: Array, axis: int) -> Array:
        axis %= array.ndim
        unfolded = array.reshape(*array.shape[:axis], *self.shape, *array.shape[axis + 1 :])
        return transform(unfolded, axes=range(axis, axis + len(self.shape))).reshape(array.shape)

    def blocks(self, matrices: Array) -> Array:
        """Return the blocks [..., k, a, b] of `matrices` that repeat."""
        size = matrices.shape[-1] // self.count
        return self.to_momenta(matrices[..., :size].reshape(*matrices.shape[:-2], self.count, size, size), -3)

    def mean_blocks(self, matrix: Array) -> Array:
        """Return the blocks of any `matrix` between equal momenta, which are those of its mean over all shifts."""
        size = len(matrix) // self.count
        entries, flat = _entries(self.shape, size).ravel(), matrix.ravel()
        sums = np.bincount(entries, flat.real) + 1j * np.bincount(entries, flat.imag)
        return self.to_momenta(sums.reshape(self.count, size, size) / self.count)

    def dense(self, blocks: Array) -> Array:
        """Return the whole matrices that have these `blocks`."""
        places = self.to_places(blocks, -3).reshape(*blocks.shape[:-3], math.prod(blocks.shape[-3:]))
        return places.take(_entries(self.shape, blocks.shape[-1]), axis=-1)

    def repeats(self, matrix: Array) -> bool:
        """Tell whether `matrix` is the same from every cell. It then acts on a generic vector as its blocks do."""
        vector = 2 + np.sin(np.arange(len(matrix)) ** 2.0)
        blocks = self.blocks(matrix)
        expected = self.to_places(blocks @ self.to_momenta(vector.reshape(self.count, -1, 1)))
        return bool(np.abs(matrix @ vector - expected.ravel()).max() <= REPEATING * np.abs(blocks).max())


@lru_cache(maxsize=2)
def _entries(shape: tuple[int, ...], size: int) -> Array:
    """Return the place of each entry of a whole matrix in the flat array of M_ab(r)."""
    *places, orbitals = np.indices((*shape, size)).reshape(len(shape) + 1, -1)
    cell = np.ravel_multi_index([axis[:, None] - axis for axis in places], shape, mode="wrap")
    return (cell * size + orbitals[:, None]) * size + orbitals


def valid_cells(cells: Any, size: int) -> tuple[int, ...]:
    """Return the numbers of cells along each axis, which must share the orbitals evenly."""
    given = list(cells) if isinstance(cells, tuple | list) or np.ndim(cells) == 1 else [cells]
    if not 1 <= len(given) <= MOST_AXES:
        raise InputError(f"cells must be one to {MOST_AXES} numbers of cells, such as (16, 16), got {cells!r}")
    shape = tuple(whole_number("each number in cells", each) for each in given)
    if size % math.prod(shape):
        raise InputError(f"cells = {shape} cannot share {size} orbitals evenly")
    return shape
