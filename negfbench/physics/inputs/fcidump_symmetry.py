"""Decide which integrals a FCIDUMP listing implies.

(ij|kl) = (kl|ij) = (ji|lk)* always holds. (ij|kl) = (ji|kl) holds for real orbitals only, and neither real numbers
nor the syntax tell whether it does. All checks are made on the records as listed: after filling, none could fail.
"""

from dataclasses import dataclass

import numpy as np

from ...model.validation import MANY_ENTRIES, Array, is_magnified_rounding, rounding_of
from .fcidump_text import Records

# Copies of one integral differ by up to 1e-6 in real files, whose usual integral is 0.03 to 1 hartree.
AGREEMENT = 3e-6
# For files in other units, the least and the most that it may be of a usual integral.
RELATIVE_AGREEMENT = (4e-6, 1e-4)


@dataclass(frozen=True)
class Listing:
    """One record for each set of copies: the last that the file gives."""

    records: Array
    indices: Array
    values: Array
    keys: Array
    agreement: float
    """The precision of this file: values that differ by less are the same."""


@dataclass(frozen=True)
class Decision:
    fold: int
    reason: str
    certain: bool = True


def _unordered(a: Array, b: Array, base: int) -> Array:
    return np.maximum(a, b) * base + np.minimum(a, b)


def _keys(indices: Array, size: int) -> tuple[Array, Array]:
    """Return a number shared by an integral and its copy (kl|ij), and the same for its conjugate."""
    if len(indices) == 2:
        i, j = indices
        return i * size + j, j * size + i
    i, j, k, l = indices
    return _unordered(i * size + j, k * size + l, size**2), _unordered(j * size + i, l * size + k, size**2)


def _class_keys(indices: Array, size: int) -> Array:
    return np.maximum(*_keys(indices, size))


def distinct(records: Records, chosen: Array, width: int, size: int) -> Listing:
    """Check that copies of the chosen records agree, and keep one of each. `width` is 2 for h and 4 for (ij|kl)."""
    indices, values = np.ascontiguousarray(records.indices[chosen, :width].T) - 1, records.values[chosen]
    own, conjugate = _keys(indices, size)
    oriented = np.where(own < conjugate, values.conj(), values) if np.iscomplexobj(values) else values
    keys, from_the_end, group = np.unique(np.maximum(own, conjugate)[::-1], return_index=True, return_inverse=True)
    last = len(values) - 1 - from_the_end
    partner = last[group[::-1]]
    defects, agreement = np.abs(oriented - oriented[partner]), _agreement(indices, values)
    if defects.max(initial=0) > agreement:
        agreement = max(agreement, rounding_of(values))
        # As for arrays, the copies (ij|kl) and (kl|ij) gauge the noise.
        exchanged = defects[(own == own[partner]) & (indices != indices[:, partner]).any(axis=0)]
        if exchanged.size >= MANY_ENTRIES and is_magnified_rounding([exchanged], exchanged.max(), np.abs(values).max()):
            agreement = max(agreement, 10 * exchanged.max())
    for record in np.flatnonzero(defects > agreement)[:1]:
        other = partner[record]
        cause = "non-Hermitian integrals" if own[record] != own[other] else "conflicting records"
        raise records.fault(
            chosen[record],
            f"{cause}: {_show(indices[:, record], values[record])}, but line {records.line(chosen[other])} "
            f"has {_show(indices[:, other], values[other])}",
        )
    for record in np.flatnonzero((own == conjugate) & (np.abs(values.imag) > agreement))[:1]:
        shown = _show(indices[:, record], values[record])
        raise records.fault(chosen[record], f"non-Hermitian integrals: {shown} must be real (decimal commas?)")
    values = np.where(own == conjugate, values.real, values)
    return Listing(chosen[last], indices[:, last], values[last], keys, agreement)


def _agreement(indices: Array, values: Array) -> float:
    usual = _usual_size(indices, values)
    least, most = (share * usual for share in RELATIVE_AGREEMENT)
    return min(max(AGREEMENT, least), most)


def _usual_size(indices: Array, values: Array) -> float:
    """Return a usual size in the file's unit. The diagonal's median heeds no core orbital, but a lattice's may be 0."""
    sizes = np.abs(values)
    diagonal = sizes[(indices == indices[0]).all(axis=0)]
    return float(max(np.median(diagonal) if len(diagonal) else 0, sizes.max(initial=0) / 10))


def _show(indices: Array, value: complex) -> str:
    name = "h({} {})" if len(indices) == 2 else "({} {}|{} {})"
    return f"{name.format(*indices + 1)} = {value if value.imag else value.real:.7g}"


def decide(records: Records, chosen: Array, listing: Listing, size: int, has_lz: bool, fold: int | None) -> Decision:
    """Decide on four- or eight-fold symmetry. `fold` is the user's choice, which the records may still contradict."""
    i, j, k, l = listing.indices
    swapped_keys = _class_keys(np.array([j, i, k, l]), size)
    place = np.minimum(np.searchsorted(listing.keys, swapped_keys), len(listing.keys) - 1)
    swapped_listed = listing.keys[place] == swapped_keys
    is_complex = np.abs(listing.values.imag) > listing.agreement
    contradicts = is_complex | (
        swapped_listed & (np.abs(listing.values.real - listing.values.real[place]) > listing.agreement)
    )
    if fold == 8 and contradicts.any():
        raise records.fault(listing.records[contradicts].min(), "this record rules out eight-fold symmetry")
    if fold:
        return Decision(fold, "as requested")
    if contradicts.any():
        return Decision(4, "the integrals are complex" if is_complex.any() else "(ij|kl) and (ji|kl) differ")

    # What is left to decide is whether an unlisted (ji|kl) is zero or a copy.
    sizeable = np.abs(listing.values) > listing.agreement
    single = sizeable & ~swapped_listed
    if not single.any():
        return Decision(8, "no record is in doubt")
    # By the Schwarz inequality |(ij|ij)| ≤ (ij|ji), with equality only for a real product of orbitals i and j. No
    # record has shown the two to differ, so a listed (ij|ij) marks such a pair, and all its copies must exist.
    real_pair = np.zeros((size, size), bool)
    marks = sizeable & (i == k) & (j == l)
    real_pair[i[marks], j[marks]] = real_pair[j[marks], i[marks]] = True
    if (single & (real_pair[i, j] | real_pair[k, l])).any():
        return Decision(8, "(ij|ij) is listed, so the orbitals are real")
    if has_lz:
        return Decision(4, "SYMLZ marks complex orbitals")
    listed = records.indices[chosen][np.abs(records.values[chosen]) > listing.agreement].T - 1
    own, conjugate = _keys(listed, size)
    if np.isin(conjugate, own).all():
        return Decision(4, "the file spells out the copies (ji|lk) but omits (ji|kl)")
    if (sizeable & swapped_listed & (i != j) & (k != l)).any():
        reason = "the file gives both (ij|kl) and (ji|kl) for some integrals and not for others"
        return Decision(4, reason, certain=len(chosen) == len(listing.values))
    exchange_integrals = (single & (i == l) & (j == k)).sum()
    if all((a >= b).all() or (a <= b).all() for a, b in (listed[:2], listed[2:])):
        return Decision(8, "each index pair is listed in one order", certain=not exchange_integrals)
    return Decision(4 if exchange_integrals > 2 else 8, "(ij|ij) is never listed", certain=False)


def fill(listing: Listing, size: int, fold: int) -> Array:
    """Return v[i,j,k,l] = (il|jk) with all copies set."""
    values = listing.values.real if fold == 8 or not listing.values.imag.any() else listing.values
    v = np.zeros((size,) * 4, values.dtype)
    flat, (i, j, k, l) = v.reshape(-1), listing.indices
    for a, b, c, d in [(j, i, k, l), (i, j, k, l)] if fold == 8 else [(i, j, k, l)]:
        for (p, q, r, s), copies in (((b, a, d, c), values.conj()), ((a, b, c, d), values)):
            flat[((p * size + r) * size + s) * size + q] = flat[((r * size + p) * size + q) * size + s] = copies
    if fold == 8 and not np.array_equal(v, swapped := v.transpose(3, 1, 2, 0)):
        # Both (ij|kl) and (ji|kl) were listed, and they differ in the last digits.
        v = (v + swapped) / 2
    return v
