"""Runs and their checkpoints as HDF5 files. docs/formats.md gives the layout."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..harness.provenance import commit, versions
from ..host.hdf5_files import reading, write_file
from ..model.validation import Array
from .trajectory import Trajectory

FORMAT_VERSION = 3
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
    """The fields of a run."""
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
    """If the file holds this very trajectory, its checkpoint stays."""
    save_run(run, path, checkpoint=load_group(path, "checkpoint") if holds_run(path, run) else None)


def load_group(path: Path, title: str) -> dict[str, Array] | None:
    with reading(path, "run", FORMAT_VERSION) as file:
        return file.group(title)
