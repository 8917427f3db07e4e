"""Systems from arrays and .npz files, with what all readers do about a doubtful convention or a lattice in disguise."""

import warnings
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, PhysicsWarning, unknown_name
from ...host.files import user_path
from ...host.memory import require_memory
from ...model.conventions import (
    COPIES_TO_CHECK,
    ORDERS,
    belongs_to,
    checked_integrals,
    in_orbitals,
    is_named_overlap,
    loewdin_orbitals,
    unpacked,
)
from ...model.interactions import Diagonal, General, Interaction, Symmetric, adopted
from ...model.system import HEADER, System, in_spin_orbitals, system_arguments
from ...model.validation import Array, dagger, hermitian_matrix, largest_of

NEGLIGIBLE = 1e-13

INTERACTION_KEYS = ("U", "V", "v", "eri")


def read_interaction(
    name: str, values: Array, order: str | None, symmetry: int | None, spin_is_settled: bool = False
) -> tuple[General, list[str]]:
    """Return the interaction and what to warn of. An `order` of None is chemists', assumed and not stated."""
    v, doubt = checked_integrals(name, values, order or "chemist", symmetry)
    if doubt and doubt.certain and (order or not doubt.of_order):
        raise InputError(str(doubt))
    warned = doubt and not (order and doubt.is_settled_by_order()) and not (spin_is_settled and doubt.of_spin)
    return adopted(v), [str(doubt)] if warned else []


def from_density_density(V: Array) -> Interaction:
    """Return the cheapest kind of interaction for V_ij = (ii|jj)."""
    on_site = np.abs(V - np.diag(V.diagonal())).max() <= NEGLIGIBLE * np.abs(V).max()
    return Diagonal(V.diagonal()) if on_site else Symmetric(V)


def cheapest_kind(interaction: General) -> Interaction:
    largest = largest_of(interaction.v)
    for i, magnitudes in enumerate(map(np.abs, interaction.v)):
        np.fill_diagonal(magnitudes[:, :, i], 0)
        if magnitudes.max() > NEGLIGIBLE * largest:
            return interaction
    return from_density_density(np.einsum("ijji->ij", interaction.v).real)


def read_npz(
    path: str | PathLike[str], *, order: str | None = None, symmetry: int | None = None, spin_orbitals: bool = False
) -> System:
    """Read a system from the .npz file at `path`.

    It holds `h`, one of `U`, `V` and `v` (or `eri`), and optionally `n_electrons` and `e_core`.

    Four-index integrals need their `order`: "chemist" for (ij|kl), "physicist" for <ij|kl>, or "negfbench" for
    (il|jk). An order that they contradict is refused, unless their `symmetry` is stated too. With an overlap matrix
    `S`, the system is in Löwdin's orbitals. Every other N × N array becomes one of `system.operators`.
    With `spin_orbitals`, the arrays are taken as those of spin orbitals, and the file may also hold `spin`.

    A file from `System.save` needs none of these options. `spin_orbitals` then doubles the orbitals of a closed shell.

    >>> np.savez("dimer.npz", h=[[0, -1], [-1, 0]], U=[1, 1], n_electrons=2)
    >>> nb.read_npz(path="dimer.npz")
    <System, N = 2, diagonal, n_electrons = 2>
    """
    try:
        arrays = _load(user_path(path))
        if HEADER in arrays:
            return _saved_system(arrays, order, spin_orbitals)
        keys = [key for key in INTERACTION_KEYS if key in arrays]
        if "h" not in arrays or len(keys) != 1:
            raise InputError(f"it must hold h and one of {', '.join(INTERACTION_KEYS)}, but holds: {', '.join(arrays)}")
        h = hermitian_matrix("h", arrays.pop("h"))
        interaction = _interaction(keys[0], arrays.pop(keys[0]), len(h), order, symmetry, spin_orbitals)
        electrons, e_core = _scalar(arrays, "n_electrons"), _scalar(arrays, "e_core")
        spin = _scalar(arrays, "spin") if "spin" in arrays and not arrays["spin"].ndim else None
        for name, array in arrays.items():
            if array.shape != h.shape:
                raise unknown_name("array", name, ["n_electrons", "e_core", "(any N × N operator)"])
        operators = {name: hermitian_matrix(name, array) for name, array in arrays.items()}
        notes = [f"the arrays are taken as they are, as those of {len(h)} spin orbitals"] * spin_orbitals
        overlap = next((name for name, matrix in operators.items() if is_named_overlap(name, matrix)), None)
        if overlap and interaction.size == len(h) and _is_own_overlap(operators[overlap], interaction):
            h, interaction, operators = _orthonormalised(h, interaction, operators, overlap)
            notes.append(f"{overlap} is taken for the overlap of the basis, so the run is in Löwdin's orbitals")
        basis: dict[str, Any] = {"n_electrons": electrons, "spin_orbitals": spin_orbitals, "spin": spin}
        return System(h, interaction, e_core=e_core or 0.0, operators=operators, notes=notes, **basis)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _saved_system(arrays: dict[str, Array], order: str | None, spin_orbitals: bool) -> System:
    if order not in (None, "negfbench"):
        raise InputError(f"a saved system knows its own index order; leave out {order!r}")
    system = System(**system_arguments(arrays))
    return in_spin_orbitals(system) if spin_orbitals and not system.spin_orbitals else system


def _load(path: Path) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            needed = COPIES_TO_CHECK * sum(entry.file_size for entry in archive.infolist())
            require_memory(needed, "it", "use a smaller basis")
        with np.load(path, allow_pickle=False) as file:
            arrays = {name: np.asarray(file[name]) for name in file}
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"not a readable .npz file of plain arrays: {error}") from None
    # Narrow types grow when they are converted.
    in_double = sum(each.size * (16 if each.dtype.kind == "c" else 8) for each in arrays.values())
    require_memory((COPIES_TO_CHECK - 1) * in_double, "it", "use a smaller basis")
    return arrays


def _scalar(arrays: dict[str, Array], name: str) -> float | None:
    if name not in arrays:
        return None
    array = arrays.pop(name)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be one real number")
    value = float(array.item())
    return int(value) if value.is_integer() else value


def _interaction(
    key: str, array: Array, size: int, order: str | None, symmetry: int | None, spin_orbitals: bool
) -> Interaction:
    if key == "U":
        return Diagonal(array)
    if key == "V" and array.ndim != 4:
        return from_density_density(Symmetric(array).V)
    if array.ndim in (1, 2) and array.shape != (size**2, size**2):
        if order not in (None, "chemist"):
            raise InputError(f"{key} has shape {array.shape}; only integrals in the order 'chemist' can be packed")
        order = "chemist"
    if order is None:
        raise InputError(f"state the index order of {key}: {', '.join(ORDERS)}")
    interaction, doubts = read_interaction(key, unpacked(key, array, size), order, symmetry, spin_orbitals)
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=3)
    return cheapest_kind(interaction)


def _is_own_overlap(overlap: Array, interaction: Interaction) -> bool:
    return not isinstance(interaction, General) or belongs_to(overlap, interaction.v)


def _orthonormalised(
    h: Array, interaction: Interaction, operators: dict[str, Array], overlap: str
) -> tuple[Array, Interaction, dict[str, Array]]:
    if not isinstance(interaction, General):
        raise InputError(
            f"{overlap} looks like the overlap of a basis that is not orthonormal, which a lattice interaction needs; "
            "leave it out, or rename it if it is an operator"
        )
    orbitals = loewdin_orbitals(overlap, operators[overlap])

    def transformed(matrix: Array) -> Array:
        product = dagger(orbitals) @ matrix @ orbitals
        return (product + dagger(product)) / 2

    others = {name: transformed(matrix) for name, matrix in operators.items() if name != overlap}
    v = in_orbitals(interaction.v, orbitals, interaction.eightfold and not np.iscomplexobj(orbitals))
    return transformed(h), adopted(v), others
