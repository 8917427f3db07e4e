"""Turn user input into trusted numbers and arrays, and tell a broken symmetry from rounding."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arguments import LARGEST_NUMBER, whole_number
from ..errors import InputError

# Relative asymmetries that count as rounding. They are averaged away, so later code may rely on the symmetry.
DOUBLE_ROUNDING = 1e-8
SINGLE_ROUNDING = 1e-5
PRINTED_DECIMALS = range(5, 13)
# A nearly dependent basis magnifies the rounding of a transformation by the fourth power of its coefficients.
MAGNIFIED_ROUNDING = 1e-3
MANY_ENTRIES = 20

Array = NDArray[Any]

# A stated limit. No run past it could end.
MOST_ORBITALS = 10_000


def slabs(array: Array) -> Iterable[Array]:
    """Return the array in pieces. Four-index integrals are too large for a temporary copy of the whole."""
    return array if array.ndim > 2 else [array]


def largest_of(array: Array) -> float:
    """Return the largest magnitude, or NaN if there is one."""
    return float(np.max([np.abs(slab).max() for slab in slabs(array)]))


def rounding_of(values: Array) -> float:
    """Return how far two copies of a number may differ, if `values` went through single precision or printing."""
    parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
    largest, pieces = max(map(largest_of, parts)), [slab for part in parts for slab in slabs(part)]
    found = DOUBLE_ROUNDING * largest
    with np.errstate(over="ignore", invalid="ignore"):
        if all(np.array_equal(piece.astype(np.float32), piece) for piece in pieces):
            return SINGLE_ROUNDING * largest
        for decimals in PRINTED_DECIMALS:
            if all(np.array_equal(piece.round(decimals), piece) for piece in pieces):
                return max(found, min(1.5 * 10.0**-decimals, 10 * SINGLE_ROUNDING * largest))
    return found


def is_magnified_rounding(defects: Iterable[Array], worst: float, largest: float) -> bool:
    """Return whether the defects, in pieces, are magnified rounding. Unlike a slip, that touches many integrals."""
    counts = [(int(np.count_nonzero(piece > worst / 100)), piece.size) for piece in defects]
    alike, count = map(sum, zip(*counts, strict=True))
    return bool(worst <= MAGNIFIED_ROUNDING * largest and alike >= min(MANY_ENTRIES, max(4, count // 2)))


def dagger(matrices: Array) -> Array:
    """Return the Hermitian conjugate of one matrix, or of each in a stack. The last two axes of `matrices` swap.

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
    """Return a finite C-ordered copy with `rank` equal axes: float64, or complex128 if it has an imaginary part."""
    return in_double(valid_square(name, value, rank, size))


def in_double(array: Array, copy: bool | None = True) -> Array:
    if array.dtype.kind == "c" and array.imag.any():
        return np.array(array, dtype=complex, order="C", copy=copy)
    return np.array(array.real, dtype=float, order="C", copy=copy)


def valid_square(name: str, value: ArrayLike, rank: int, size: int | None = None) -> Array:
    array = numeric_array(name, value)
    if array.ndim != rank or array.size == 0 or set(array.shape) != {size or array.shape[0]}:
        wanted = ", ".join([str(size or "N")] * rank)
        raise InputError(f"{name} must have shape ({wanted}), got shape {array.shape}")
    if not largest_of(array) <= LARGEST_NUMBER:
        is_sound = np.array([np.abs(slab).astype(float) <= LARGEST_NUMBER for slab in slabs(array)])
        index = np.unravel_index(is_sound.argmin(), array.shape)
        entry = f"{name}[{', '.join(map(str, index))}]"
        if np.isfinite(array[index]):
            raise InputError(f"{entry} = {array[index]:.3g} is past the limit of {LARGEST_NUMBER:g}; use a larger unit")
        raise InputError(f"{name} must be finite, but {entry} is NaN or infinite")
    return array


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
