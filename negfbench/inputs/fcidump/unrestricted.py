"""The three ways in which a FCIDUMP file gives each spin its own orbitals. All become: first all up, then all down."""

import numpy as np

from ...model.validation import Array
from .header import Header
from .records import Records

# Molpro's blocks, as which of the four indices belong to the spin down.
BLOCKS = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0], [1, 1, 0, 0]])
TWO_BODY_BLOCKS = 3
# An orbital energy, which is passed over.
IGNORED = [1, 0, 0, 0]
# Of the largest integral.
NEGLIGIBLE = 1e-10


def has_spin_blocks(zero_records: Array) -> bool:
    return bool((np.diff(zero_records) > 1).sum() >= 3)


def number_spin_orbitals(header: Header, records: Records, orbitals: int) -> int | None:
    """Renumber the records of an unrestricted file, and return the number of its spin orbitals. None if it is not."""
    indices, flag = records.indices, next((key for key in ("UHF", "IUHF") if header.flag(key)), None)
    zeros = np.flatnonzero(~indices.any(axis=1))
    if indices.min() < 0 or indices.max() > 2 * orbitals:
        return None
    if indices.max() <= orbitals and (has_spin_blocks(zeros) or (flag and len(zeros) and _is_divided(indices, zeros))):
        _number_blocks(records, zeros, orbitals)
        return 2 * orbitals
    if not flag and indices.max() <= orbitals:
        return None
    size = orbitals if indices.max() <= orbitals else 2 * orbitals
    in_turn = _from_alternating(indices, size)
    # Files with a flag mostly alternate the spins, and those without list one after the other.
    for numbers in (in_turn, indices) if flag else (indices, in_turn):
        if size % 2 == 0 and not _flips_spin(numbers, records.values, size):
            records.indices = numbers
            return size
    mends = "if the orbitals mix the spins, read them with spinors (--spinors)"
    if flag:
        mends = f"if both spins have the same orbitals, remove the flag {flag}, and {mends}"
    raise records.fault(0, f"the file is unrestricted or truncated, as no known numbering of spins fits; {mends}")


def looks_like_spin_orbitals(records: Records, size: int) -> bool:
    """For a file that does not say so: orbitals overlap within each half of the basis, and never between the two."""
    indices = records.indices
    if size < 4 or size % 2 or indices.min() < 0 or indices.max() > size:
        return False
    i, j, k, l = indices[indices.all(axis=1) & _is_sizeable(indices, records.values)].T
    if ((i == j) & (k == l)).all() or ((i == k) & (j == l)).all():
        return False
    return not all(_flips_spin(each, records.values, size) for each in (indices, _from_alternating(indices, size)))


def _is_sizeable(indices: Array, values: Array) -> Array:
    """Only of integrals, and not of core or orbital energies."""
    sizes = np.where(indices[:, 1] > 0, np.abs(values), 0)
    return sizes > NEGLIGIBLE * sizes.max()


def _from_alternating(indices: Array, size: int) -> Array:
    return np.where(indices % 2, (indices + 1) // 2, indices // 2 + size // 2 * (indices > 0))


def _is_divided(indices: Array, zeros: Array) -> bool:
    """Whether two-body records stand both before and after the first record 0 0 0 0."""
    two_body = np.flatnonzero(indices.all(axis=1))
    return bool(len(two_body) and two_body[0] < zeros[0] < two_body[-1])


def _number_blocks(records: Records, zeros: Array, orbitals: int) -> None:
    indices = records.indices
    if len(zeros) < len(BLOCKS):
        raise records.fault(len(indices) - 1, f"the file ends in spin block {len(zeros) + 1} of 5; is it truncated?")
    integrals = np.flatnonzero(indices[:, 1] > 0)
    block = np.searchsorted(zeros, integrals)
    for record in integrals[(block >= len(BLOCKS)) | (indices[integrals].all(axis=1) != (block < TWO_BODY_BLOCKS))][:1]:
        raise records.fault(record, "this record does not fit the spin blocks (aa|aa), (bb|bb), (aa|bb), h(a), h(b)")
    indices[integrals] += orbitals * BLOCKS[block]
    indices[zeros[: len(BLOCKS)]] = IGNORED


def _flips_spin(numbers: Array, values: Array, size: int) -> bool:
    """Whether an integral pairs orbitals of opposite spins, in either of the two usual orders of its indices."""
    integrals = numbers[_is_sizeable(numbers, values)]
    (i, j, k, l), one_body = (integrals > size // 2).T, integrals[:, 2] == 0
    chemist, physicist = (i != j) | (k != l), np.where(one_body, i != j, (i != k) | (j != l))
    return bool(chemist.any() and physicist.any())
