"""A correlated state, and its file. docs/formats.md gives the layout."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..display import Table, as_html
from ..errors import InputError
from ..host.files import user_path
from ..host.hdf5_files import reading, write_file
from ..host.outputs import saving
from .cells import MOMENTUM
from .validation import Array

FORMAT_VERSION = 3
NUMBERS = ("energy", "correlation_energy", "residual")
GROUPS = ("arrays", "physics")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class State:
    """A correlated state, which `equilibrium` gives and `propagate` takes in place of ρ₀.

    - `kind`: What `arrays` hold. A propagator lists the kinds that it can start from.
    - `rho`: The density matrix, per spin or of spin orbitals.
    - `correlation_energy`: The part of the energy beyond the mean field.
    - `residual`: How far from rest it is: the largest rate at which its own equations change ρ or its correlations.
    - `arrays`: The correlations, in the propagator's own form.
    - `settings`: How it was made, and what was found on the way, such as `mu`, as plain numbers and text. A
      `doubt` among them becomes a warning.
    - `energy`: The total. Like `physics`, it is filled in by `equilibrium` and not by the propagator.
    - `physics`: The system that it belongs to, in few numbers.
    """

    kind: str
    rho: Array
    correlation_energy: float
    residual: float
    arrays: Mapping[str, Array] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    energy: float = math.nan
    physics: Mapping[str, Array] = field(default_factory=dict)

    @property
    def natural_occupations(self) -> Array:
        """The eigenvalues of ρ, largest first."""
        return np.linalg.eigvalsh(self.rho)[::-1]

    def __repr__(self) -> str:
        return f"<State: {self._headline()}, energy {self.energy:.10f}, {self.residual:.1e} from rest>"

    def _repr_html_(self) -> str:
        rows = [[name.replace("_", " "), f"{getattr(self, name):.10g}"] for name in NUMBERS]
        rows.append(["natural occupations", " ".join(f"{each:.6f}" for each in self.natural_occupations)])
        return as_html([Table(self._headline(), ["", "value"], rows)])

    def _headline(self) -> str:
        maker = f"{self.settings.get('propagator')}{momentum_note(self.settings)}{rough_kernel_note(self)}"
        return f"{self.kind} state of {maker}, N_b = {len(self.rho)}"

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the HDF5 file `path`, for `load_state` and `negfbench run --state`. Only `force` replaces a file."""
        with saving(path, force) as target:
            write_state(self, target)


def write_state(state: State, path: Path) -> None:
    attributes: dict[str, Any] = {name: float(getattr(state, name)) for name in NUMBERS}
    attributes |= {"kind": state.kind, "settings": json.dumps(dict(state.settings), default=str)}
    groups = {title: getattr(state, title) for title in GROUPS}
    write_file(path, "state", FORMAT_VERSION, attributes, {"rho": state.rho}, groups)


def load_state(path: str | PathLike[str]) -> State:
    """Read the file at `path`, which `State.save` or `negfbench run --equilibrium` wrote.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> nb.equilibrium(dimer, "exact").save("state.h5")
    >>> nb.load_state(path="state.h5").kind
    'ground'
    """
    with reading(path := user_path(path), "state", FORMAT_VERSION) as file:
        attributes = file.attributes
        fields: dict[str, Any] = {name: float(attributes[name]) for name in NUMBERS}
        fields |= file.arrays(["rho"]) | {title: file.group(title) or {} for title in GROUPS}
        state = State(kind=str(attributes["kind"]), settings=json.loads(attributes["settings"]), **fields)
        if not file.has_checksums and _checksum(state) != attributes["checksum"]:
            raise InputError(f"{path} is damaged: its arrays do not match their checksum; prepare the state again")
    return state


def _checksum(state: State) -> int:
    """Return the only checksum that the first files of states have."""
    total = 0
    for array in (state.rho, *state.arrays.values(), *state.physics.values()):
        total = zlib.crc32(np.ascontiguousarray(array).data, total)
    return total


def momentum_note(settings: Mapping[str, Any]) -> str:
    return " for each k" if settings.get(MOMENTUM) else ""


def rough_kernel_note(state: State) -> str:
    return f" (approximate, by {state.settings.get('kernel')})" if state.settings.get("approximate") else ""


def state_summary(state: State) -> dict[str, Any]:
    """Return the state's kind, numbers and settings, for the settings of a run that starts from it."""
    return {"kind": state.kind, **{name: getattr(state, name) for name in NUMBERS}, **state.settings}
