"""The one check of four-index integrals, whichever way they came: symmetries, rounding, index order and spin.

Our order is v[i,j,k,l] = (il|jk). The symmetries v_ijkl = v_jilk = v*_lkji always hold, and real integrals keep them
in any order. So a mix-up shows only in the further symmetry of real orbitals, or in which integrals are the largest.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, unknown_name
from ..host.memory import require_memory
from .validation import (
    DOUBLE_ROUNDING,
    Array,
    dagger,
    in_double,
    is_magnified_rounding,
    largest_of,
    numeric_array,
    rounding_of,
    valid_square,
)

# The transpose that takes each order to ours.
ORDERS = {"chemist": (0, 2, 3, 1), "physicist": (0, 1, 3, 2), "negfbench": (0, 1, 2, 3)}
SPELLING = {"chemist": "(ij|kl)", "physicist": "<ij|kl>", "negfbench": "(il|jk)"}
# With fewer orbitals, arbitrary numbers can look like Coulomb integrals by chance.
TELLING_SIZE = 5
# The integrals as they are given, their copy in our order, and some slabs of them.
COPIES_TO_CHECK = 2.2

OVERLAP_NAME = re.compile(r"s|s1e?|s_?(ao|ij|mat|matrix)|.*(overlap|ovl|olap).*", re.I)
SMALLEST_EIGENVALUE = 1e-8


@dataclass(frozen=True)
class Doubt:
    cause: str
    mend: str
    certain: bool
    """Whether the integrals as they stand contradict what is known of Coulomb integrals."""
    of_order: bool = False
    of_spin: bool = False
    """Whether they look like those of spin orbitals, which they may be meant to be."""

    def is_settled_by_order(self) -> bool:
        return self.of_order and not self.certain

    def __str__(self) -> str:
        return f"{self.cause}; {self.mend}"


def checked_integrals(
    name: str, values: ArrayLike, order: str, symmetry: int | None, in_place: bool = False
) -> tuple[Array, Doubt | None]:
    """Return v in our order with rounding averaged away, and any doubt of its convention, which `symmetry` settles.

    It makes one copy of the values, or none if it may work `in_place` and they have the right order and type.
    """
    if order not in ORDERS:
        raise unknown_name("index order", order, ORDERS)
    require_symmetry(symmetry)
    v = in_double(valid_square(name, values, 4).transpose(ORDERS[order]), None if in_place else True)
    try:
        noise = _symmetrise(v)
    except InputError as error:
        given = v.transpose(np.argsort(ORDERS[order]))
        raise InputError(str(_antisymmetrised(given) or _order_that_is_symmetric(given, order) or error)) from None
    largest = largest_of(v)
    tolerance = max(DOUBLE_ROUNDING * largest, 3 * noise)
    if _has_real_orbitals(v, tolerance if symmetry != 8 else max(tolerance, rounding_of(v))):
        if symmetry == 8 or noise > DOUBLE_ROUNDING * largest:
            _average(v, v.transpose(3, 1, 2, 0), False)
        return v, None if symmetry else _spin_orbitals(v, tolerance) or _order_by_magnitude(v, order)
    if symmetry == 8:
        raise InputError("the integrals rule out eight-fold symmetry: (ij|kl) and (ji|kl) differ")
    if symmetry:
        return v, None
    doubt = _antisymmetrised(v) or _order_by_symmetry(v, order, tolerance) or _spin_summed(v, tolerance)
    return v, doubt or _spin_orbitals(v, tolerance) or _order_by_magnitude(v, order)


def require_symmetry(symmetry: int | None) -> None:
    if symmetry not in (None, 4, 8):
        raise InputError(f"symmetry must be 4 or 8, got {symmetry!r}")


def unpacked(name: str, values: ArrayLike, size: int | None = None) -> Array:
    """Return (ij|kl) with four indices, from PySCF's four- or eight-fold packing, or with a `size` from N² × N²."""
    array = numeric_array(name, values)
    if array.ndim not in (1, 2) or not array.size:
        return array
    if size and array.shape == (size**2, size**2):
        return array.reshape((size,) * 4)
    pairs = len(array) if array.ndim == 2 else _triangle_side(len(array))
    size = size or _triangle_side(pairs)
    if pairs != size * (size + 1) // 2 or array.shape not in ((pairs, pairs), (pairs * (pairs + 1) // 2,)):
        raise InputError(f"{name} must have four indices, or be packed over pairs i ≥ j, got shape {array.shape}")
    require_memory(COPIES_TO_CHECK * max(8.0, array.itemsize) * size**4, f"unpacking {name}", "use a smaller basis")
    pair, whole = _triangle_index(*np.indices((size, size))), np.empty((size,) * 4, array.dtype)
    for slab, left in zip(whole, pair[:, :, None, None], strict=True):
        slab[...] = array[left, pair] if array.ndim == 2 else array[_triangle_index(left, pair)]
    return whole


def _triangle_side(count: int) -> int:
    return (math.isqrt(8 * count + 1) - 1) // 2


def _triangle_index(a: Array, b: Array) -> Array:
    larger = np.maximum(a, b)
    return larger * (larger + 1) // 2 + np.minimum(a, b)


def _symmetrise(v: Array) -> float:
    """Make both symmetries exact in place, and return the largest defect that was averaged away."""
    noise, rounding = 0.0, None
    for axes, symmetry in (
        ((1, 0, 3, 2), "exchange symmetry v[i,j,k,l] = v[j,i,l,k]"),
        ((3, 2, 1, 0), "Hermitian symmetry v[i,j,k,l] = conj(v[l,k,j,i])"),
    ):
        is_exchange, image = axes[0] == 1, v.transpose(axes)
        peaks = [(float(slab.max()), int(slab.argmax())) for slab in _defects(v, image, not is_exchange)]
        worst, largest = max(peak for peak, _ in peaks), largest_of(v)
        if not worst:
            continue
        rounding = rounding or rounding_of(v)
        # The part of v that breaks the exchange symmetry has no effect, so it is pure noise, and a gauge of the rest.
        if not (
            worst <= max(DOUBLE_ROUNDING * largest, 10 * noise, rounding)
            or (is_exchange and is_magnified_rounding(_defects(v, image, False), worst, largest))
        ):
            first = [peak for peak, _ in peaks].index(worst)
            where = [first, *map(int, np.unravel_index(peaks[first][1], v.shape[1:]))]
            raise InputError(
                f"v is unphysical: it breaks the {symmetry} by {worst:.3g} at {where}; "
                "the index order is v[i,j,k,l] = (il|jk)"
            )
        _average(v, image, not is_exchange)
        noise = max(noise, worst)
    return noise


def _defects(v: Array, image: Array, conjugates: bool) -> Iterator[Array]:
    return (np.abs(own - (other.conj() if conjugates else other)) for own, other in zip(v, image, strict=True))


def _average(v: Array, image: Array, conjugates: bool) -> None:
    """Average v in place with a transpose that is its own inverse. Both places get each mean, so it is taken once."""
    for own, other in zip(v, image, strict=True):
        mean = (own + (other.conj() if conjugates else other)) / 2
        own[...], other[...] = mean, mean.conj() if conjugates else mean


def _agree(first: Array, second: Array, tolerance: float, sign: int = 1) -> bool:
    return all(np.abs(a - sign * b).max() <= tolerance for a, b in zip(first, second, strict=True))


def _has_real_orbitals(v: Array, tolerance: float) -> bool:
    return not np.iscomplexobj(v) and _agree(v, v.transpose(3, 1, 2, 0), tolerance)


def _readings(v: Array, order: str) -> dict[str, Array]:
    """Return what v would be, had the user's array been in each other order."""
    given = v.transpose(np.argsort(ORDERS[order]))
    return {other: given.transpose(axes) for other, axes in ORDERS.items() if other != order}


def _wrong_order(evidence: str, order: str, other: str, certain: bool) -> Doubt:
    cause = f"the {evidence} of the integrals do not fit the index order {order!r}, but they fit {other!r}"
    return Doubt(
        cause,
        f"state the order {other!r}, {SPELLING[other]}, or if {SPELLING[order]} is right, symmetry 4",
        certain,
        of_order=True,
    )


def _order_that_is_symmetric(given: Array, order: str) -> str | None:
    for other in [each for each in ORDERS if each != order]:
        try:
            _symmetrise(given.transpose(ORDERS[other]))
        except InputError:
            continue
        return f"the symmetries of the integrals do not fit the index order {order!r}, but they fit {other!r}"
    return None


def _order_by_symmetry(v: Array, order: str, tolerance: float) -> Doubt | None:
    for other, reading in _readings(v, order).items():
        if _has_real_orbitals(reading, tolerance):
            plausible = _is_ranked_like_coulomb(v)
            # A Hubbard model in momentum space has this symmetry, and one single value.
            if plausible and np.ptp(v[np.abs(v) > tolerance]) <= tolerance:
                return None
            return _wrong_order("symmetries", order, other, certain=not plausible)
    return None


def _two_centre(v: Array) -> list[Array]:
    """Return the direct (ii|jj), exchange (ij|ji) and pair (ij|ij) integrals."""
    return [np.einsum(f"{indices}->ij", v) for indices in ("ijji", "ijij", "iijj")]


def _is_ranked_like_coulomb(v: Array) -> bool:
    """Return whether (ii|jj) ≥ (ij|ji) ≥ |(ij|ij)|, which holds for any orbitals."""
    direct, exchange, pair = map(np.abs, _two_centre(v))
    slack = 1e-5 * direct.max()
    return bool((direct + slack >= exchange).all() and (exchange + slack >= pair).all())


def _order_by_magnitude(v: Array, order: str) -> Doubt | None:
    """Judge the order by magnitudes, as symmetries say nothing for complex orbitals or a listing of single copies."""
    if len(v) < 3 or _is_ranked_like_coulomb(v):
        return None
    off_diagonal = np.triu_indices(len(v), 1)
    stated_direct, exchange, pair = (each[off_diagonal] for each in _two_centre(v))
    # No repulsive interaction has this, so it counts at any size.
    breaks_schwarz = (np.abs(pair) > 1.01 * np.abs(exchange)).all()
    for other, reading in _readings(v, order).items() if len(v) >= TELLING_SIZE or breaks_schwarz else ():
        direct = _two_centre(reading)[0].real
        on_site, between, slack = direct.diagonal(), direct[off_diagonal], 1e-5 * np.abs(direct).max()
        bounded = on_site.min() > slack and (direct**2 <= np.outer(on_site, on_site) + slack * on_site.max()).all()
        # In a wrong order, exchange integrals stand in the place of the direct ones: positive, and far smaller.
        smaller = (stated_direct.real >= -slack).all() and (stated_direct.real <= between + slack).all()
        if bounded and smaller and stated_direct.real.sum() < between.sum() / 2:
            return _wrong_order("magnitudes", order, other, certain=False)
    return None


def _antisymmetrised(array: Array) -> Doubt | None:
    tolerance = 1e-5 * largest_of(array)
    if np.abs(np.einsum("iiii->i", array)).max() > tolerance:
        return None
    if any(_agree(array, array.swapaxes(axis, 3), tolerance, sign=-1) for axis in (1, 2)):
        return Doubt(
            "these are antisymmetrised integrals <ij||kl>",
            "give the plain <ij|kl> or (ij|kl), of spatial orbitals or else with spin_orbitals",
            certain=True,
        )
    return None


def _spin_summed(v: Array, tolerance: float) -> Doubt | None:
    """Return a doubt if v = 2w − wˣ for the integrals w of real orbitals, which means 3w = 2v + vˣ."""
    if np.iscomplexobj(v):
        return None
    exchanged = v.swapaxes(2, 3)
    for i in range(len(v)):
        w, swapped = 2 * v[i] + exchanged[i], (2 * v[..., i] + exchanged[..., i]).transpose(1, 2, 0)
        if np.abs(w - swapped).max() > 3 * tolerance:
            return None
    mend = "give the plain <ij|kl> or (ij|kl), or if they are meant as they stand, state symmetry 4"
    return Doubt("these look like the antisymmetrised closed-shell integrals 2<ij|kl> − <ij|lk>", mend, certain=False)


def _spin_orbitals(v: Array, tolerance: float) -> Doubt | None:
    """Return a doubt if each orbital occurs twice, in turn or in two halves, with integrals that ignore the spins."""
    half = len(v) // 2
    layouts = [(slice(0, None, 2), slice(1, None, 2)), (slice(half), slice(half, None))]
    for up, down in layouts if len(v) >= 4 and len(v) % 2 == 0 else ():
        spatial = v[up, up, up, up]
        blocks = (v[up, down, down, up], v[down, down, down, down])
        if all(_agree(spatial, block, tolerance) for block in blocks):
            mixed, exchange = largest_of(v[up, down, up, down]), np.abs(np.triu(_two_centre(spatial)[1], 1)).max()
            if mixed <= tolerance < exchange:
                mend = "state spin_orbitals, as spin is otherwise summed over, or if they are not, symmetry 4"
                return Doubt("these look like integrals of spin orbitals", mend, certain=False, of_spin=True)
    return None


def is_named_overlap(name: str, matrix: Array) -> bool:
    return bool(OVERLAP_NAME.fullmatch(name)) and _is_metric(matrix)


def looks_like_overlap(name: str, matrix: Array) -> bool:
    """Recognise an overlap matrix by its name, or by the ones that normalised functions leave on its diagonal."""
    normalised = np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-6)
    return is_named_overlap(name, matrix) or (normalised and _is_metric(matrix))


def _is_metric(matrix: Array) -> bool:
    """Return whether the matrix is positive and has basis functions that do overlap."""
    off_diagonal = np.abs(matrix - np.diag(matrix.diagonal())).max() > 1e-6
    return bool(off_diagonal and matrix.diagonal().real.min() > 0 and np.linalg.eigvalsh(matrix)[0] > -1e-6)


def belongs_to(overlap: Array, v: Array) -> bool:
    """Return False for an overlap that was saved beside integrals in other, orthonormal orbitals.

    The potential of all orbitals, Σ_k (ij|kk), is smooth, and so nearly S_ij times its mean on i and j.
    """
    if np.einsum("ijji->ij", v).real.min() <= 0:
        # These are no Coulomb integrals, so there is only the name to go by.
        return True
    found, expected = (m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (np.einsum("ikkj->ij", v), overlap))
    return bool(np.linalg.norm(found - expected) < 0.7 * np.linalg.norm(expected - np.eye(len(v))))


def loewdin_orbitals(name: str, overlap: Array) -> Array:
    """Return S^(−1/2), whose columns are the orthonormal orbitals that lie closest to the basis."""
    values, vectors = np.linalg.eigh(overlap)
    if values[0] < SMALLEST_EIGENVALUE:
        raise InputError(
            f"the overlap {name} has the eigenvalue {values[0]:.1e}, so the basis is linearly dependent; "
            "give the integrals in orthonormal orbitals"
        )
    return (vectors / np.sqrt(values)) @ dagger(vectors)


def in_orbitals(v: Array, orbitals: Array, eightfold: bool) -> Array:
    """Return v[i,j,k,l] = (il|jk) in new orbitals, given as columns. Its symmetries hold exactly."""
    n, kept = orbitals.shape
    # A real v is first made complex if the orbitals are.
    number = np.result_type(v, orbitals)
    needed = (n**3 * kept + ((n * kept) ** 2 if number == v.dtype else n**4)) * number.itemsize
    require_memory(needed, f"transforming the integrals of {n} orbitals", "use a smaller basis")
    for coefficients in (orbitals.conj(), orbitals.conj(), orbitals, orbitals):
        v = np.tensordot(v, coefficients, (0, 0))
    v = (v + v.transpose(1, 0, 3, 2)) / 2
    v = (v + v.T.conj()) / 2
    return (v + v.transpose(3, 1, 2, 0)) / 2 if eightfold else v
