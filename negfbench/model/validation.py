"""Checks that turn user input into trusted numbers and arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arguments import LARGEST_NUMBER, whole_number
from ..errors import InputError
from .rounding import DOUBLE_ROUNDING, rounding_of

Array = NDArray[Any]

# A stated limit. No run past it could end.
MOST_ORBITALS = 10_000


def dagger(matrices: Array) -> Array:
    """The Hermitian conjugate of one matrix, or of each in a stack. The last two axes of `matrices` are swapped.

    >>> from negfbench.toolkit import dagger
    >>> print(dagger(np.array([[1, 2j], [3, 4]]))[1, 0].imag)
    -2.0
    """
    return matrices.conj().swapaxes(-1, -2)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def numeric_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, got dtype {array.dtype}")
    return array


def square_array(name: str, value: ArrayLike, rank: int, size: int | None = None) -> Array:
    """A finite C-ordered copy with `rank` equal axes: float64, or complex128 if it has an imaginary part."""
    array = numeric_array(name, value)
    if array.ndim != rank or array.size == 0 or set(array.shape) != {size or array.shape[0]}:
        wanted = ", ".join([str(size or "N")] * rank)
        raise InputError(f"{name} must have shape ({wanted}), got shape {array.shape}")
    if not float(np.abs(array).max()) <= LARGEST_NUMBER:
        index = tuple(np.argwhere(~(np.abs(array).astype(float) <= LARGEST_NUMBER))[0])
        entry = f"{name}[{', '.join(map(str, index))}]"
        if np.isfinite(array[index]):
            raise InputError(f"{entry} = {array[index]:.3g} is past the limit of {LARGEST_NUMBER:g}; use atomic units")
        raise InputError(f"{name} must be finite, but {entry} is NaN or infinite")
    if array.dtype.kind == "c" and array.imag.any():
        return np.array(array, dtype=complex, order="C")
    return np.array(array.real, dtype=float, order="C")


def hermitian_matrix(name: str, value: ArrayLike, size: int | None = None) -> Array:
    matrix = square_array(name, value, 2, size)
    defect = np.abs(matrix - dagger(matrix))
    if defect.max() > DOUBLE_ROUNDING * max(np.abs(matrix).max(), 1e-6) and defect.max() > rounding_of(matrix):
        i, j = np.unravel_index(defect.argmax(), defect.shape)
        raise InputError(
            f"{name} must be Hermitian (symmetric, if real), but {name}[{i}, {j}] = {matrix[i, j]:.6g} "
            f"and {name}[{j}, {i}] = {matrix[j, i]:.6g}"
        )
    return (matrix + dagger(matrix)) / 2


def basis_size(name: str, value: Any, least: int = 1) -> int:
    if whole_number(name, value, least) > MOST_ORBITALS:
        raise InputError(f"{name} = {value} is past the limit of {MOST_ORBITALS:,} orbitals")
    return int(value)
