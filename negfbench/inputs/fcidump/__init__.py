"""Read FCIDUMP files. docs/own-systems.md lists the dialects and the refusals."""

import warnings
from os import PathLike

import numpy as np

from ...errors import InputError, PhysicsWarning, unknown_name
from ...host.files import user_path
from ...host.memory import require_memory
from ...host.text import read_text
from ...model.conventions import ORDERS, require_symmetry
from ...model.spin import spin_signs
from ...model.system import System, changed, in_spin_orbitals
from ...model.validation import Array, read_only
from ..integrals import read_interaction
from ..lattice_form import NEGLIGIBLE, from_density_density
from .header import AS_SPIN_ORBITALS, Header, counts, read_header
from .records import Records
from .spinors import looks_like_spinors
from .symmetry import Listing, decide, distinct, fill
from .unrestricted import has_spin_blocks, looks_like_spin_orbitals, number_spin_orbitals

# Which of i, j, k, l are not zero, as binary digits.
TWO_BODY, ONE_BODY, ORBITAL_ENERGY, CORE = 0b1111, 0b1100, 0b1000, 0
COPIES_WHILE_READING = 6
BYTES_PER_RECORD = 250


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
    """Still without its electrons."""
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
