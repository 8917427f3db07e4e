"""Numerical building blocks that plugins share.

The names in `__all__` are public: here, and in `simd` and `matmul`, which stand apart because they import numba.
"""

from ..model.samples import sample_interaction
from ..model.validation import Array, dagger, positive_number
from ..registry.problem import Sigma
from .compiling import jit
from .multistep import MemoryIntegral, evolve_with_memory
from .quadrature import DEGREE, gregory_weights, interval_weights
from .threads import in_threads

__all__ = [
    "DEGREE",
    "Array",
    "MemoryIntegral",
    "Sigma",
    "dagger",
    "evolve_with_memory",
    "gregory_weights",
    "in_threads",
    "interval_weights",
    "jit",
    "positive_number",
    "sample_interaction",
]
