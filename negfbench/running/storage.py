"""Runs as HDF5 files. docs/formats.md gives the layout."""

import json
from os import PathLike
from pathlib import Path

from ..errors import InputError
from .files import replacing, require_version
from .provenance import commit, versions
from .run import Run

FORMAT = "negfbench-run"
FORMAT_VERSION = 1
DATASETS = ("times", "rho", "energy", "correlation_energy")


def save_run(run: Run, path: Path) -> None:
    import h5py

    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["settings"] = json.dumps(run.settings)
        file.attrs["versions"] = json.dumps({**versions(), "commit": commit()})
        for name in DATASETS:
            file[name] = getattr(run, name)


def load_run(path: str | PathLike[str]) -> Run:
    """Read a file that `negfbench run` wrote."""
    import h5py

    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not a negfbench run")
            require_version(path, int(file.attrs["format_version"]), FORMAT_VERSION)
            arrays = {name: file[name][()] for name in DATASETS}
            return Run(**arrays, settings=json.loads(file.attrs["settings"]))
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is not a readable negfbench run: {error}") from None
