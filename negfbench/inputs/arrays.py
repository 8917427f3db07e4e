"""Systems from NumPy .npz files."""

import zipfile
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown_name
from ..host.memory import require_memory
from ..model.interactions import Diagonal, General, Interaction, Symmetric
from ..model.system import System
from ..model.validation import Array, square_array
from .lattice_form import cheapest_kind, from_density_density

# The transpose that takes each order to ours, v[i,j,k,l] = (il|jk).
ORDERS = {"chemist": (0, 2, 3, 1), "physicist": (0, 1, 3, 2), "negfbench": (0, 1, 2, 3)}
INTERACTION_KEYS = ("U", "V", "v", "eri")


def read_npz(path: str | PathLike[str], *, order: str | None = None) -> System:
    """Read `h`, one of `U`, `V` and `v` (or `eri`), and optionally `n_electrons` and `e_core`.

    Four-index integrals need their `order`: "chemist" for (ij|kl), "physicist" for <ij|kl>, or "negfbench" for
    (il|jk). Every other N × N array becomes one of `system.operators`.
    """
    try:
        arrays = _load(Path(path))
        keys = [key for key in INTERACTION_KEYS if key in arrays]
        if "h" not in arrays or len(keys) != 1:
            raise InputError(f"it must hold h and one of {', '.join(INTERACTION_KEYS)}, but holds: {', '.join(arrays)}")
        h, interaction = arrays.pop("h"), _interaction(keys[0], arrays.pop(keys[0]), order)
        electrons, e_core = _scalar(arrays, "n_electrons"), _scalar(arrays, "e_core")
        for name, array in arrays.items():
            if array.shape != h.shape:
                raise unknown_name("array", name, ["n_electrons", "e_core", "(any N × N operator)"])
        return System(h, interaction, electrons, e_core or 0.0, operators=arrays)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _load(path: Path) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            require_memory(6 * sum(entry.file_size for entry in archive.infolist()), "it", "use a smaller basis")
        with np.load(path, allow_pickle=False) as file:
            return {name: np.asarray(file[name]) for name in file}
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"not a readable .npz file of plain arrays: {error}") from None


def _scalar(arrays: dict[str, Array], name: str) -> float | None:
    if name not in arrays:
        return None
    array = arrays.pop(name)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be one real number")
    value = float(array.item())
    return int(value) if value.is_integer() else value


def _interaction(key: str, array: Array, order: str | None) -> Interaction:
    if key == "U":
        return Diagonal(array)
    if key == "V" and array.ndim != 4:
        return from_density_density(Symmetric(array).V)
    if order is None:
        raise InputError(f"state the index order of {key}: {', '.join(ORDERS)}")
    if order not in ORDERS:
        raise unknown_name("index order", order, ORDERS)
    array = square_array(key, array, 4)
    try:
        interaction = General(array.transpose(ORDERS[order]))
    except InputError as error:
        _require_no_better_order(array, order, need_eightfold=False)
        raise error
    # Real integrals keep the four-fold symmetry in any order, so only the fifth symmetry exposes a mix-up.
    if not _real_orbitals(interaction.v) and not _ordered_like_coulomb(interaction.v):
        _require_no_better_order(array, order, need_eightfold=True)
    return cheapest_kind(interaction)


def _real_orbitals(v: Array) -> bool:
    return not np.iscomplexobj(v) and np.allclose(v, v.transpose(3, 1, 2, 0), atol=1e-8 * np.abs(v).max(), rtol=0)


def _ordered_like_coulomb(v: Array) -> bool:
    """(ii|jj) ≥ (ij|ji) ≥ |(ij|ij)|, which holds for any orbitals."""
    direct, exchange, pair = (np.abs(np.einsum(f"{indices}->ij", v)) for indices in ("ijji", "ijij", "iijj"))
    slack = 1e-8 * direct.max()
    return bool((direct + slack >= exchange).all() and (exchange + slack >= pair).all())


def _require_no_better_order(array: Array, stated: str, need_eightfold: bool) -> None:
    for order, axes in ORDERS.items():
        try:
            candidate = General(array.transpose(axes))
        except InputError:
            continue
        if order != stated and (not need_eightfold or _real_orbitals(candidate.v)):
            raise InputError(f"the symmetries of the integrals do not fit the order {stated!r}, but they fit {order!r}")
