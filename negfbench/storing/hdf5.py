"""Runs and their checkpoints as HDF5 files. docs/formats.md gives the layout."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..harness.provenance import commit, versions
from ..host.files import user_path
from ..host.hdf5_files import read_group, reading, write_group, writing
from ..model.validation import Array
from ..propagating.trajectory import Run

FORMAT_VERSION = 2
DATASETS = ("times", "rho", "energy", "correlation_energy")
RUN_GROUPS = ("extras", "observables")

Arrays = Mapping[str, Array]


def save_run(run: Run, path: Path, **groups: Arrays | None) -> None:
    with writing(path, "run", FORMAT_VERSION) as file:
        file.attrs["settings"] = json.dumps(run.settings, default=str)
        file.attrs["versions"] = json.dumps({**versions(), "commit": commit()})
        for name in DATASETS:
            file[name] = getattr(run, name)
        for title, arrays in ({name: getattr(run, name) or None for name in RUN_GROUPS} | groups).items():
            if arrays is not None:
                write_group(file, title, arrays)


def load_run(path: str | PathLike[str]) -> Run:
    """Read a file that `negfbench run` wrote, or is still writing."""
    with reading(user_path(path), "run", FORMAT_VERSION) as file:
        arrays: dict[str, Any] = read_group(file, DATASETS)
        groups: dict[str, Any] = {name: read_group(file.get(name, {})) for name in RUN_GROUPS}
        return Run(**arrays, **groups, settings=json.loads(file.attrs["settings"]))


def load_settings(path: Path) -> dict[str, Any]:
    with reading(path, "run", FORMAT_VERSION) as file:
        return dict(json.loads(file.attrs["settings"]))


def replace_observables(run: Run, path: Path) -> None:
    """Store a run again, with the checkpoint that its file has."""
    save_run(run, path, **{title: load_group(path, title) for title in ("physics", "checkpoint")})


def load_group(path: Path, title: str) -> dict[str, Array] | None:
    with reading(path, "run", FORMAT_VERSION) as file:
        return read_group(file[title]) if title in file else None
