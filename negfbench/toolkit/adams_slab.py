"""The corrector of a large integral, compiled so that threads do not queue for Python's lock."""

import numpy as np

from ..model.validation import Array
from .adams import SLOTS
from .compiling import jit


@jit(fastmath={"reassoc", "contract"}, _nrt=False)
def correct_slab(
    start: int, stop: int, sources: Array, corrector: Array, difference: Array, slab: Array, trial: Array
) -> float:
    """Set trial = slab + Σ_k corrector_k S_k on these entries, and return |Σ_k difference_k S_k|². S is read once."""
    squared = 0.0
    # Unsigned indices spare numba its test for negative ones.
    for entry in range(np.uint64(start), np.uint64(stop)):
        change = distance = 0.0
        for slot in range(SLOTS):
            change += corrector[slot] * sources[slot, entry]
            distance += difference[slot] * sources[slot, entry]
        trial[entry] = slab[entry] + change
        squared += distance * distance
    return squared
