"""Numerical building blocks that plugins share.

The names in `__all__` are public: here, and in `simd` and `matmul`, which stand apart because they import numba.
"""

from ..host.memory import require_memory
from ..host.ranks import Team
from ..model.cells import Cells
from ..model.samples import sample_interaction
from ..model.validation import Array, dagger
from ..registry.problem import Sigma
from .adaptive import AdaptiveStepper
from .compiling import jit
from .multistep import (
    DEGREE,
    GAUSS_NODES,
    MemoryIntegral,
    evolve_with_memory,
    gregory_weights,
    interval_weights,
    point_weights,
    unitary,
)
from .native import native_kernel
from .switching import hartree_fock_gap, smooth_step, switched_state, switching_problem
from .threads import in_threads

__all__ = [
    "DEGREE",
    "GAUSS_NODES",
    "AdaptiveStepper",
    "Array",
    "Cells",
    "MemoryIntegral",
    "Sigma",
    "Team",
    "dagger",
    "evolve_with_memory",
    "gregory_weights",
    "hartree_fock_gap",
    "in_threads",
    "interval_weights",
    "jit",
    "native_kernel",
    "point_weights",
    "require_memory",
    "sample_interaction",
    "smooth_step",
    "switched_state",
    "switching_problem",
    "unitary",
]
