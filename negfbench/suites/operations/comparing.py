"""Compare a kernel's outputs with the reference's, and its arguments with what they were."""

import inspect
import math
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...host.devices import readable
from ...model.validation import Array

NUMERIC, WHOLE = "biufc", "biu"
# Whole numbers or masks that differ have no small error. No tolerance is as large as this.
UNEQUAL = 1.0
# A list of up to so many items holds several results, each with a scale of its own. A longer one is an array.
MOST_OUTPUTS = 16

Outputs = tuple[Array, ...]


def as_array(value: Any) -> Array:
    """Return the value as an array with any mask that it has. It is one of objects if the value is ragged."""
    if isinstance(value, np.ma.MaskedArray):
        return value
    try:
        has_masks = isinstance(value, list | tuple) and any(isinstance(each, np.ma.MaskedArray) for each in value)
        return np.ma.stack(value) if has_masks else readable(value)
    except InputError:
        raise
    except ValueError:
        return np.empty(0, object)


def parts_of(outputs: Sequence[Array], is_list: bool) -> list[Array]:
    """Return the arrays that each have a scale of their own: the outputs, or the items of the reference's list."""
    if is_list and len(outputs) == 1 and outputs[0].ndim:
        return [outputs[0][index : index + 1] for index in range(len(outputs[0]))]
    return list(outputs)


def scale_of(expected: Array) -> float:
    return float(np.abs(filled := np.ma.filled(expected, 0)).max(initial=0, where=np.isfinite(filled)))


def relative_error(found: Array, expected: Array, least_scale: float = 0.0) -> float:
    """Return max |found − expected| / max |expected|, in which an output of zeros has the scale 1."""
    if isinstance(found, np.ma.MaskedArray) or isinstance(expected, np.ma.MaskedArray):
        if not np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected)):
            return UNEQUAL
        found, expected = np.ma.filled(found, 0), np.ma.filled(expected, 0)
    if not (is_finite := np.isfinite(expected)).all():
        # Where a rare draw is singular, NaN says nothing about a kernel, and infinity only that no number is right.
        if np.isfinite(found[np.isinf(expected)]).any():
            return UNEQUAL
        found, expected = found[is_finite], expected[is_finite]
    if not np.isfinite(found).all():
        return math.inf
    if expected.dtype.kind in WHOLE:
        # As Python's numbers, a float and an integer above 2⁵³ compare exactly.
        is_equal = np.array_equal(found, expected) and (
            found.dtype.kind in WHOLE or found.tolist() == expected.tolist()
        )
        return 0.0 if is_equal else UNEQUAL
    return float(np.abs(found - expected).max(initial=0) / (max(scale_of(expected), least_scale) or 1.0))


def largest_error(outputs: Sequence[Array], expected: Sequence[Array], is_list: bool = False) -> float:
    """Return the largest relative error. Each output is held to its own scale, so a large one hides no small one."""
    return max(map(relative_error, parts_of(outputs, is_list), parts_of(expected, is_list)), default=0.0)


def changed_argument(arguments: Sequence[Any], originals: Sequence[Any]) -> str | None:
    """Return words for the first argument that no longer holds what it was given, if there is one."""
    for place, (now, original) in enumerate(zip(arguments, originals, strict=True), 1):
        if not _is_same(now, original, {}):
            return f"it changed its arguments: the {type(original).__name__} in place {place}; work on a copy"
    return None


def _is_same(now: Any, original: Any, seen: dict[int, Any]) -> bool:
    """Tell whether a value is unchanged. An object may fill a cache, and a generator of numbers may be used."""
    if isinstance(original, np.random.Generator | np.random.RandomState | random.Random | Iterator):
        return True
    if now is original or id(original) in seen or inspect.isroutine(original) or inspect.isclass(original):
        return True
    if isinstance(now, np.ndarray | np.generic):
        return _is_same_array(now, np.asanyarray(original), seen)
    if isinstance(original, int | float | complex | str | bytes | bytearray):
        return bool(now == original or (now != now and original != original))
    if type(now) is not type(original):
        return False
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(original):
        # SciPy sorts a matrix's indices in place, which leaves its values as they were.
        return bool(now.shape == original.shape and (now.tocsr() != original.tocsr()).nnz == 0)
    # It is kept, so that no later object takes its id.
    seen[id(original)] = original
    if isinstance(original, list | tuple | deque):
        return len(now) == len(original) and all(_is_same(*pair, seen) for pair in zip(now, original, strict=True))
    if isinstance(original, Mapping):
        return len(now) == len(original) and _is_same(list(now.items()), list(original.items()), seen)
    if isinstance(original, set | frozenset):
        # Two copies of an object without an equality of its own are never equal.
        return now == original or (
            len(now) == len(original) and any(type(each).__eq__ is object.__eq__ for each in original)
        )
    (_, arguments, state), (_, first_arguments, first_state) = _state_of(now), _state_of(original)
    if isinstance(state, dict) and isinstance(first_state, dict):
        names = [name for name, value in first_state.items() if not _is_empty_cache(str(name), value)]
        state, first_state = ([each.get(name) for name in names] for each in (state, first_state))
    return _is_same([arguments, state], [first_arguments, first_state], seen)


def _is_empty_cache(name: str, value: Any) -> bool:
    is_empty = value is None or (isinstance(value, dict | list | set) and not value)
    return is_empty and (name.startswith("_") or "cache" in name)


def _is_same_array(now: Any, original: Array, seen: dict[int, Any]) -> bool:
    if now.shape != original.shape or not np.array_equal(np.ma.getmask(now), np.ma.getmask(original)):
        return False
    if original.dtype.kind in NUMERIC:
        return np.array_equal(now, original) or np.array_equal(now, original, equal_nan=True)
    return _is_same(now.tolist(), original.tolist(), seen)


def _state_of(value: Any) -> tuple[Any, ...]:
    """Return how pickle would rebuild the value: by which function, from which arguments, and with which state."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        reduced = ()
    return (*reduced, None, None, None)[:3] if isinstance(reduced, tuple) else (None, None, None)
