"""A run as users get it, and its HDF5 file, whose layout is in docs/formats.md."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arguments import listed
from ...display import as_html
from ...errors import InputError
from ...harness.candidates.provenance import commit, versions
from ...host.files import user_path
from ...host.hdf5_files import reading, write_file
from ...host.outputs import saving
from ...model.validation import Array
from ..spectra.observables import line_tables
from ..trajectory import Trajectory, require_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 4
DATASETS = ("times", "rho", "energy", "correlation_energy")
RUN_GROUPS = ("extras", "observables", "physics")

Arrays = Mapping[str, Array]


def save_run(run: Trajectory, path: Path, **groups: Arrays | None) -> None:
    attributes = {
        "settings": json.dumps(run.settings, default=str),
        "versions": json.dumps({**versions(), "commit": commit()}),
    }
    groups = {name: getattr(run, name) or None for name in RUN_GROUPS} | groups
    present = {title: arrays for title, arrays in groups.items() if arrays is not None}
    write_file(path, "run", FORMAT_VERSION, attributes, {name: getattr(run, name) for name in DATASETS}, present)


def read_run(path: Path) -> dict[str, Any]:
    """Return the fields of the run in this file."""
    with reading(path, "run", FORMAT_VERSION) as file:
        groups = {name: file.group(name) or {} for name in RUN_GROUPS}
        return {**file.arrays(DATASETS), **groups, "settings": json.loads(file.attributes["settings"])}


def load_settings(path: Path) -> dict[str, Any]:
    with reading(path, "run", FORMAT_VERSION) as file:
        return dict(json.loads(file.attributes["settings"]))


def holds_run(path: Path, run: Trajectory) -> bool:
    try:
        with reading(path, "run", FORMAT_VERSION) as file:
            return np.array_equal(file.arrays(["rho"])["rho"], run.rho)
    except InputError:
        return False


def rewrite_run(run: Trajectory, path: Path) -> None:
    """Save the run. If the file holds this very trajectory, its checkpoint stays."""
    save_run(run, path, checkpoint=load_group(path, "checkpoint") if holds_run(path, run) else None)


def load_group(path: Path, title: str) -> dict[str, Array] | None:
    with reading(path, "run", FORMAT_VERSION) as file:
        return file.group(title)


@dataclass(frozen=True, kw_only=True, repr=False)
class Run(Trajectory):
    """ρ, per spin or of spin orbitals, and the energies on the time grid, t = 0 first.

    - `times`: The times from 0 on, in inverse units of energy.
    - `rho`: The density matrices, as [t, i, j].
    - `energy`: The total at each time, in the unit of the system's h.
    - `correlation_energy`: Its part beyond the mean field.
    - `settings`: How the run was made: propagator, kernel, dt, steps, options and wall time.
    - `extras`: Further results of the propagator, such as the two-time Green's function of kbe.
    - `observables`: What `negfbench run` and `run_case` derive from it: occupations, operators, spectra and their
      lines.
    - `physics`: The problem that it belongs to, in few numbers.
    """

    def _repr_html_(self) -> str:
        return super()._repr_html_() + as_html(line_tables([self]))

    def save(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the HDF5 file `path`, for `load_run`. Only `force` replaces a file.

        The file has a checkpoint only if it held this very run with one.
        """
        is_shared = self.settings.get("ranks", 1) > 1
        with saving(path, force, partial(holds_run, run=self) if is_shared else None) as target:
            rewrite_run(self, target)

    def plot(self, what: str = "all", *, beside: "Run | Sequence[Run] | None" = None) -> "Figure":
        """Return a matplotlib figure of any spectra and their lines, and of occupations, energies and operators.

        `what` chooses a part: "time", "absorption" or "spectral_function". The runs `beside` it are overlaid.
        """
        from .figure import run_figure

        return run_figure([self, *(require_run(each, "beside") for each in listed(beside))], what)


def load_run(path: str | PathLike[str]) -> Run:
    """Read the file at `path`, which `Run.save` or `negfbench run` wrote, or which a run is still writing.

    >>> nb.run_case("hubbard", size=2, steps=10).save("run.h5")
    >>> nb.load_run(path="run.h5").rho.shape
    (11, 2, 2)
    """
    return Run(**read_run(user_path(path)))
