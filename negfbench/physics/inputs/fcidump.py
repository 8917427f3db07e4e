"""Read FCIDUMP files. docs/own-systems.md lists the dialects and the refusals."""

import warnings
from os import PathLike

import numpy as np

from ...errors import InputError, PhysicsWarning, unknown_name
from ...host.files import user_path
from ...host.memory import require_memory
from ...host.text import read_text
from ...model.conventions import ORDERS, require_symmetry
from ...model.interactions import General
from ...model.spin import spin_signs
from ...model.system import System, changed, in_spin_orbitals
from ...model.validation import Array, read_only
from .arrays import NEGLIGIBLE, from_density_density, read_interaction
from .fcidump_symmetry import Listing, decide, distinct, fill
from .fcidump_text import AS_SPIN_ORBITALS, Header, Records, counts, read_header

# Of the largest entry of the Fock matrix.
DIAGONAL, NOT_DIAGONAL = 1e-4, 1e-3

# Molpro's blocks, as which of the four indices belong to the spin down.
BLOCKS = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0], [1, 1, 0, 0]])
TWO_BODY_BLOCKS = 3
# An orbital energy, which is passed over.
IGNORED = [1, 0, 0, 0]
# Of the largest integral.
NEGLIGIBLE_ENTRY = 1e-10

# Which of i, j, k, l are not zero, as binary digits.
TWO_BODY, ONE_BODY, ORBITAL_ENERGY, CORE = 0b1111, 0b1100, 0b1000, 0
COPIES_WHILE_READING = 6
BYTES_PER_RECORD = 250


def looks_like_spinors(system: System, electrons: int, spin: int) -> bool:
    """Return whether the Fock matrix is diagonal with one electron in each of the first orbitals, but not with two."""
    # Spatial orbitals whose electrons all have one spin are spinors too, and two of them often come without their MS2.
    if not isinstance(system.interaction, General) or not max(2, abs(spin)) < electrons < system.size:
        return False
    v = system.interaction.v

    def off_diagonal(filled: int, capacity: int) -> float:
        direct, exchange = (
            np.einsum("ikkj->ij", v[:, :filled, :filled]),
            np.einsum("ikjk->ij", v[:, :filled, :, :filled]),
        )
        fock = np.abs(system.h + capacity * direct - exchange)
        return float(np.triu(fock, 1).max() / max(fock.max(), 1e-300))

    return off_diagonal(electrons, 1) < DIAGONAL and off_diagonal(electrons // 2, 2) > NOT_DIAGONAL


def has_spin_blocks(zero_records: Array) -> bool:
    return bool((np.diff(zero_records) > 1).sum() >= 3)


def number_spin_orbitals(header: Header, records: Records, orbitals: int) -> int | None:
    """Renumber the records of an unrestricted file and return the number of its spin orbitals, or else None."""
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
    """Detect undeclared spin orbitals, which overlap within each half of the basis and never between the two."""
    indices = records.indices
    if size < 4 or size % 2 or indices.min() < 0 or indices.max() > size:
        return False
    i, j, k, l = indices[indices.all(axis=1) & _is_sizeable(indices, records.values)].T
    if ((i == j) & (k == l)).all() or ((i == k) & (j == l)).all():
        return False
    return not all(_flips_spin(each, records.values, size) for each in (indices, _from_alternating(indices, size)))


def _is_sizeable(indices: Array, values: Array) -> Array:
    """Return which records are integrals that are not negligible. Core and orbital energies never count."""
    sizes = np.where(indices[:, 1] > 0, np.abs(values), 0)
    return sizes > NEGLIGIBLE_ENTRY * sizes.max()


def _from_alternating(indices: Array, size: int) -> Array:
    return np.where(indices % 2, (indices + 1) // 2, indices // 2 + size // 2 * (indices > 0))


def _is_divided(indices: Array, zeros: Array) -> bool:
    """Return whether two-body records stand both before and after the first record 0 0 0 0."""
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
    """Return whether an integral pairs orbitals of opposite spins, whichever of the two usual index orders it has."""
    integrals = numbers[_is_sizeable(numbers, values)]
    (i, j, k, l), one_body = (integrals > size // 2).T, integrals[:, 2] == 0
    chemist, physicist = (i != j) | (k != l), np.where(one_body, i != j, (i != k) | (j != l))
    return bool(chemist.any() and physicist.any())


def read_fcidump(
    path: str | PathLike[str],
    *,
    symmetry: int | None = None,
    order: str | None = None,
    spin_orbitals: bool = False,
    spinors: bool = False,
) -> System:
    """Read the FCIDUMP file at `path`, gzipped or not. One that is open-shell or unrestricted needs `spin_orbitals`.

    With `spinors`, each of its NORB orbitals holds one electron and may mix the spins, as in generalised Hartree-Fock.

    Whether the integrals have four- or eight-fold symmetry is decided from the listing, and `system.notes` says how.
    `symmetry=4` or `8` overrides that. Records are (ij|kl) unless another `order` is stated, such as "physicist".

    >>> with open("atom.fcidump", "w") as file:
    ...     print("&FCI NORB=1, NELEC=2 &END", file=file)
    ...     print("0.5 1 1 1 1", file=file)
    ...     print("-1.0 1 1 0 0", file=file)
    >>> nb.read_fcidump(path="atom.fcidump").h
    array([[-1.]])
    """
    require_symmetry(symmetry)
    if order not in (None, *ORDERS):
        raise unknown_name("index order", order, ORDERS)
    text = read_text(user_path(path))
    doubts: list[str] = []
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            system = _parse(text, symmetry, order, spin_orbitals or spinors, spinors, doubts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", PhysicsWarning, stacklevel=2)
    return system


def _parse(
    text: str, symmetry: int | None, order: str | None, spin_orbitals: bool, spinors: bool, doubts: list[str]
) -> System:
    header = read_header(text)
    size, electrons, spin = counts(header, spin_orbitals)
    # Each orbital takes at least a short record, so a small file cannot be a large lattice.
    if size > len(text) / 10:
        _require_room(size, 4, 8)
    _require_room(size, 2, 16)
    require_memory(BYTES_PER_RECORD * text.count("\n"), "reading its records", "dump an active space")
    records = Records(text, header.end)
    if spinors:
        system = _system(header, records, size, symmetry, order, True, doubts)
        return changed(system, n_electrons=electrons, notes=[*system.notes, "spinors, which hold one electron each"])
    unrestricted = number_spin_orbitals(header, records, size) if spin_orbitals else None
    if not unrestricted and not symmetry and looks_like_spin_orbitals(records, size):
        doubts.append(
            "these look like integrals of spin orbitals, but are read as spatial ones; "
            "add UHF=.TRUE. to the header and state spin_orbitals, or if they are spatial, state their symmetry"
        )
    system = _system(header, records, unrestricted or size, symmetry, order, bool(unrestricted), doubts)
    if not unrestricted and not symmetry and not doubts and looks_like_spinors(system, electrons, spin):
        doubts.append(
            "these look like spinors, since their Fock matrix is diagonal only with one electron in each, but are read "
            "as spatial orbitals; read them with spinors (--spinors), or if they are spatial, state their symmetry"
        )
    if not spin_orbitals:
        return changed(system, n_electrons=electrons)
    if unrestricted:
        system.operators["Sz"] = read_only(np.diag(spin_signs(system.size) / 2))
    notes = [*system.notes, f"{'un' * bool(unrestricted)}restricted orbitals, first all up and then all down"]
    if (electrons - spin) % 2:
        notes.append(f"MS2={spin} does not fit NELEC={electrons}, so it is taken as {(spin := electrons % 2)}")
    return changed(system if unrestricted else in_spin_orbitals(system), n_electrons=electrons, spin=spin, notes=notes)


def _system(
    header: Header,
    records: Records,
    size: int,
    symmetry: int | None,
    order: str | None,
    unrestricted: bool,
    doubts: list[str],
) -> System:
    """Build the system from the records, still without its electron count."""
    kinds = _classify(records, size)
    cores = np.flatnonzero(kinds == CORE)
    if has_spin_blocks(cores):
        raise records.fault(
            cores[0], f"records 0 0 0 0 divide the file into spin blocks, so it is unrestricted; {AS_SPIN_ORBITALS}"
        )
    two_body = np.flatnonzero(kinds == TWO_BODY)
    if order not in (None, "chemist"):
        as_chemist = np.array(ORDERS[order or ""])[np.argsort(ORDERS["chemist"])]
        records.indices[two_body] = records.indices[two_body][:, as_chemist]
    (i, j, k, l), magnitudes = records.indices[two_body].T, np.abs(records.values[two_body])
    is_lattice = not (magnitudes[(i != j) | (k != l)] > NEGLIGIBLE * magnitudes.max(initial=0)).any()
    unused = np.flatnonzero(np.bincount(records.indices.ravel(), minlength=size + 1)[1:] == 0) + 1
    if len(unused) or not is_lattice:
        _require_room(size, 4, 16 if records.values.imag.any() else 8)

    listing, one_body = (
        distinct(records, two_body, 4, size),
        distinct(records, np.flatnonzero(kinds == ONE_BODY), 2, size),
    )
    e_core = _core_energy(header, records, cores, max(listing.agreement, one_body.agreement))
    if kinds[-1] != CORE:
        _require_complete(records, kinds, listing, one_body, size, is_lattice)
    if len(unused):
        doubts.append(f"orbital {unused[0]} of NORB={size} appears in no record")
    if header.has_other_than("NPROP", "1"):
        doubts.append("NPROP marks a periodic dump, whose exchange integrals are in a second file that is not read")
    notes = [] if e_core is not None else ["the file gives no core energy, so it is taken as 0"]
    if is_lattice:
        i, j, k, l = listing.indices
        density = (i == j) & (k == l)
        interaction = from_density_density(_hermitian(i[density], k[density], listing.values[density].real, size))
        notes.append(f"only (ii|jj) integrals occur, so the interaction is {interaction.kind}")
    else:
        decision = decide(records, two_body, listing, size, header.has_other_than("SYMLZ", "0"), symmetry)
        notes.append(f"{decision.fold}-fold symmetry: {decision.reason}")
        if not decision.certain:
            doubts.append(f"the listing leaves the symmetry open; it was read as {notes[-1]}. Set symmetry to 4 or 8")
        as_stated = fill(listing, size, decision.fold).transpose(np.argsort(ORDERS[order or "chemist"]))
        interaction, of_convention = read_interaction(
            "the integrals", as_stated, order, symmetry and 4, spin_is_settled=True
        )
        doubts += of_convention
    h = _hermitian(one_body.indices[0], one_body.indices[1], one_body.values, size)
    return System(h, interaction, None, e_core or 0.0, notes=notes, spin_orbitals=unrestricted)


def _require_room(size: int, rank: int, entry_bytes: int) -> None:
    require_memory(COPIES_WHILE_READING * entry_bytes * float(size) ** rank, f"NORB={size}", "dump an active space")


def _hermitian(rows: Array, columns: Array, values: Array, size: int) -> Array:
    matrix = np.zeros((size, size), values.dtype)
    matrix[columns, rows], matrix[rows, columns] = values.conj(), values
    return matrix


def _classify(records: Records, size: int) -> Array:
    indices = records.indices
    if indices.min() < 0 or indices.max() > size:
        record = int(((indices < 0) | (indices > size)).any(axis=1).argmax())
        cause = f"indices {' '.join(map(str, indices[record]))} are not between 0 and NORB={size}"
        if indices.min() >= 0 and indices.max() == 2 * size:
            cause = (
                f"indices exceed NORB={size} and run to twice that, as for unrestricted orbitals; {AS_SPIN_ORBITALS}"
            )
        raise records.fault(record, cause)
    kinds = (indices > 0) @ [8, 4, 2, 1]
    for record in np.flatnonzero(~np.isin(kinds, (TWO_BODY, ONE_BODY, ORBITAL_ENERGY, CORE)))[:1]:
        shown = " ".join(map(str, indices[record]))
        raise records.fault(record, f"indices {shown} fit no kind of record; orbitals count from 1")
    return kinds


def _core_energy(header: Header, records: Records, chosen: Array, agreement: float) -> float | None:
    values = records.values[chosen]
    for record in chosen[np.abs(values - values[-1:].real) > agreement][:1]:
        raise records.fault(record, "the core energy is complex, or given again with another value")
    listed = float(values[-1].real) if len(values) else None
    for key in ("CORE", "ECORE"):
        if stated := header.number(key):
            if listed and abs(listed - stated) > agreement:
                raise header.fault(
                    key, f"{key}={stated} contradicts the core energy on line {records.line(chosen[-1])}"
                )
            return listed or stated
    return listed


def _require_complete(
    records: Records, kinds: Array, two_body: Listing, one_body: Listing, size: int, is_lattice: bool
) -> None:
    """A file that does not end with its core energy may have been cut at the end of a line."""

    def stops_early(listing: Listing) -> bool:
        diagonal = listing.indices[0, (listing.indices == listing.indices[0]).all(axis=0)]
        return 0 < len(diagonal) < size and diagonal.max() == len(diagonal) - 1

    missing = None
    if not len(one_body.values):
        missing = "no one-body integrals"
    elif kinds[-1] == ONE_BODY and (one_body.indices.max() < size - 1 or (stops_early(one_body) and not is_lattice)):
        missing = "no one-body integrals for the last orbitals"
    elif kinds[-1] == TWO_BODY and stops_early(two_body) and not is_lattice:
        missing = "no (ii|ii) for the last orbitals"
    if missing:
        raise records.fault(
            len(kinds) - 1,
            f"the file looks truncated: it has {missing} and does not end with a core energy "
            "(if it is whole, add the line `0.0 0 0 0 0`)",
        )
