"""Checks of the numbers and lists that users pass."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .errors import InputError

# A stated limit. Past it, products of four numbers overflow.
LARGEST_NUMBER = 1e30

Progress = Callable[[int, int], None]
"""A callback that gets how much is done, and the total."""


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if (
        not isinstance(value, numbers.Real)
        or (isinstance(value, int) and value.bit_length() > 1000)
        or not math.isfinite(value)
    ):
        raise InputError(f"{name} must be a finite real number, got {value!r}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {value!r}")
    return number


def whole_number(name: str, value: Any, least: int = 1, most: float = LARGEST_NUMBER) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if int(value) > most:
        raise InputError(f"{name} is past the limit of {most:,}")
    return int(value)


def whole_numbers(what: str, values: Iterable[int] | int, most: float = LARGEST_NUMBER) -> list[int]:
    """Return the checked numbers in ascending order, each once. One number stands for a list of one."""
    return sorted(
        {whole_number(what, value, most=most) for value in (values if isinstance(values, Iterable) else [values])}
    )


def listed(given: Any) -> list[Any]:
    """Return `given` as a list. One name, path, function or record is a list of one, and None an empty one."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
