"""Checks that turn user input into trusted numbers and arrays."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError

Array = NDArray[Any]

# Relative asymmetry that counts as rounding. It is averaged away, so later code may rely on the symmetry.
SYMMETRY_TOLERANCE = 1e-8


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def square_array(name: str, value: ArrayLike, rank: int, size: int | None = None) -> Array:
    """A finite C-ordered copy with `rank` equal axes: float64, or complex128 if it has an imaginary part."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, got dtype {array.dtype}")
    if array.ndim != rank or array.size == 0 or set(array.shape) != {size or array.shape[0]}:
        wanted = ", ".join([str(size or "N")] * rank)
        raise InputError(f"{name} must have shape ({wanted}), got shape {array.shape}")
    if not np.isfinite(array).all():
        where = ", ".join(str(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise InputError(f"{name} must be finite, but {name}[{where}] is NaN or infinite")
    if array.dtype.kind == "c" and array.imag.any():
        return np.array(array, dtype=complex, order="C")
    return np.array(array.real, dtype=float, order="C")


def hermitian_matrix(name: str, value: ArrayLike, size: int | None = None) -> Array:
    matrix = square_array(name, value, 2, size)
    defect = np.abs(matrix - dagger(matrix))
    if defect.max() > SYMMETRY_TOLERANCE * max(np.abs(matrix).max(), 1e-6):
        i, j = np.unravel_index(defect.argmax(), defect.shape)
        raise InputError(
            f"{name} must be Hermitian (symmetric, if real), but {name}[{i}, {j}] = {matrix[i, j]:.6g} "
            f"and {name}[{j}, {i}] = {matrix[j, i]:.6g}"
        )
    return (matrix + dagger(matrix)) / 2


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, got {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)
