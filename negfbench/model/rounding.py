"""Tell a broken symmetry from the rounding that the data has been through."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Relative asymmetries that count as rounding. They are averaged away, so later code may rely on the symmetry.
DOUBLE_ROUNDING = 1e-8
SINGLE_ROUNDING = 1e-5
PRINTED_DECIMALS = range(5, 13)
# A nearly dependent basis magnifies the rounding of a transformation by the fourth power of its coefficients.
MAGNIFIED_ROUNDING = 1e-3
MANY_ENTRIES = 20


def rounding_of(values: NDArray[Any]) -> float:
    """How far two copies of a number may differ, if `values` passed through single precision or a printed table."""
    parts = np.concatenate([values.real, values.imag], axis=None) if np.iscomplexobj(values) else values
    largest = float(np.abs(parts).max())
    found = DOUBLE_ROUNDING * largest
    with np.errstate(over="ignore", invalid="ignore"):
        if np.array_equal(parts.astype(np.float32), parts):
            return SINGLE_ROUNDING * largest
        for decimals in PRINTED_DECIMALS:
            if np.array_equal(parts.round(decimals), parts):
                return max(found, min(1.5 * 10.0**-decimals, 10 * SINGLE_ROUNDING * largest))
    return found


def is_magnified_rounding(defects: NDArray[Any], largest: float) -> bool:
    """Such noise is small and touches many integrals alike, where a slip touches few."""
    worst = defects.max()
    alike = np.count_nonzero(defects > worst / 100)
    return bool(worst <= MAGNIFIED_ROUNDING * largest and alike >= min(MANY_ENTRIES, max(4, defects.size // 2)))
