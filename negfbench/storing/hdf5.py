"""Runs and their checkpoints as HDF5 files. docs/formats.md gives the layout."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..harness.provenance import commit, versions
from ..host.files import user_path
from ..host.hdf5_files import reading, write_file
from ..model.validation import Array
from ..propagating.trajectory import Run

FORMAT_VERSION = 2
DATASETS = ("times", "rho", "energy", "correlation_energy")
RUN_GROUPS = ("extras", "observables", "physics")

Arrays = Mapping[str, Array]


def save_run(run: Run, path: Path, **groups: Arrays | None) -> None:
    attributes = {
        "settings": json.dumps(run.settings, default=str),
        "versions": json.dumps({**versions(), "commit": commit()}),
    }
    groups = {name: getattr(run, name) or None for name in RUN_GROUPS} | groups
    present = {title: arrays for title, arrays in groups.items() if arrays is not None}
    write_file(path, "run", FORMAT_VERSION, attributes, {name: getattr(run, name) for name in DATASETS}, present)


def load_run(path: str | PathLike[str]) -> Run:
    """Read a file that `negfbench run` wrote, or is still writing."""
    with reading(user_path(path), "run", FORMAT_VERSION) as file:
        groups: dict[str, Any] = {name: file.group(name) or {} for name in RUN_GROUPS}
        return Run(**file.arrays(DATASETS), **groups, settings=json.loads(file.attributes["settings"]))


def load_settings(path: Path) -> dict[str, Any]:
    with reading(path, "run", FORMAT_VERSION) as file:
        return dict(json.loads(file.attributes["settings"]))


def replace_observables(run: Run, path: Path) -> None:
    """Store a run again, with the checkpoint that its file has."""
    save_run(run, path, checkpoint=load_group(path, "checkpoint"))


def load_group(path: Path, title: str) -> dict[str, Array] | None:
    with reading(path, "run", FORMAT_VERSION) as file:
        return file.group(title)
