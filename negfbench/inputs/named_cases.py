"""Build a plugin's case, unless its size is past what any case can have here."""

from ..host.memory import require_memory
from ..model.validation import basis_size
from ..registry.problem import Setup
from ..registry.records import Case

# Building, checking and diagonalising hold a dozen complex matrices.
BYTES_PER_ENTRY = 200


def require_matrices_fit(size: int) -> None:
    require_memory(BYTES_PER_ENTRY * size**2, f"a basis of {size} orbitals", "choose a smaller one")


def build_case(case: Case, size: int) -> Setup:
    require_matrices_fit(basis_size("the size", size))
    return case.build(size)
