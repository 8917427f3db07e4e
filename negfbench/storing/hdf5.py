"""Runs and their checkpoints as HDF5 files. docs/formats.md gives the layout."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from ..errors import InputError, require_version
from ..host.files import replacing, user_path
from ..host.memory import require_memory
from ..model.validation import Array
from ..propagating.trajectory import Run
from .provenance import commit, versions

FORMAT = "negfbench-run"
FORMAT_VERSION = 2
DATASETS = ("times", "rho", "energy", "correlation_energy")
RUN_GROUPS = ("extras", "observables")

Arrays = Mapping[str, Array]


def save_run(run: Run, path: Path, **groups: Arrays | None) -> None:
    """Write a whole new file and swap it in. HDF5 cannot survive a kill in the middle of an update."""
    import h5py

    # Through a Python file, a full disk is an ordinary OSError.
    with replacing(path) as scratch, scratch.open("wb+") as stream, h5py.File(stream, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["settings"] = json.dumps(run.settings, default=str)
        file.attrs["versions"] = json.dumps({**versions(), "commit": commit()})
        for name in DATASETS:
            file[name] = getattr(run, name)
        for title, arrays in ({name: getattr(run, name) or None for name in RUN_GROUPS} | groups).items():
            if arrays is not None:
                group = file.create_group(title, track_order=True)
                for name, array in arrays.items():
                    # HDF5 would read a user's "a/b" or "." as a path.
                    group[quote(name, safe=" <>").replace(".", "%2E")] = array


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not a negfbench run")
            require_version(str(path), int(file.attrs["format_version"]), FORMAT_VERSION)
            yield file
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a readable negfbench run: {error}") from None


def _arrays(group: Any, names: Iterable[str] | None = None) -> dict[str, Array]:
    datasets = {name: group[name] for name in (group if names is None else names)}
    needed = sum(dataset.size * dataset.dtype.itemsize for dataset in datasets.values())
    require_memory(needed, "reading the run", "open it on a larger machine, or in parts with h5py")
    return {unquote(name): dataset[()] for name, dataset in datasets.items()}


def load_run(path: str | PathLike[str]) -> Run:
    """Read a file that `negfbench run` wrote, or is still writing."""
    with _opened(user_path(path)) as file:
        arrays: dict[str, Any] = _arrays(file, DATASETS)
        groups: dict[str, Any] = {name: _arrays(file.get(name, {})) for name in RUN_GROUPS}
        return Run(**arrays, **groups, settings=json.loads(file.attrs["settings"]))


def load_settings(path: Path) -> dict[str, Any]:
    with _opened(path) as file:
        return dict(json.loads(file.attrs["settings"]))


def replace_observables(run: Run, path: Path) -> None:
    """Store a run again, with the checkpoint that its file has."""
    save_run(run, path, **{title: load_group(path, title) for title in ("physics", "checkpoint")})


def load_group(path: Path, title: str) -> dict[str, Array] | None:
    with _opened(path) as file:
        return _arrays(file[title]) if title in file else None
