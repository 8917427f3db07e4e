"""A system in a .npz file that says how it is to be read. docs/formats.md gives the layout."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, describe, require_version
from ..host.files import replacing
from .interactions import Diagonal, General, Interaction, Symmetric
from .validation import Array

FORMAT_VERSION = 1
HEADER = "negfbench-system"
"""The name of the array that holds all but the matrices, as JSON."""
SAVED_NUMBERS = ("n_electrons", "e_core", "spin_orbitals", "spin")
KEYS = {"diagonal": "U", "symmetric": "V", "general": "v"}


def write_system(
    path: Path, h: Array, interaction: Interaction, operators: Mapping[str, Array], parts: Mapping[str, Any]
) -> None:
    header = json.dumps({"version": FORMAT_VERSION, "kind": interaction.kind, "operators": list(operators), **parts})
    key = KEYS[interaction.kind]
    arrays: dict[str, Any] = {HEADER: np.array(header), "h": h, key: getattr(interaction, key)}
    # By number, since an operator may have any name.
    arrays |= {f"operator-{index}": matrix for index, matrix in enumerate(operators.values())}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def system_arguments(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Those of `System`, from the arrays of such a file. What was doubted once is not doubted again."""
    try:
        header = json.loads(str(arrays[HEADER]))
        require_version("it", header["version"], FORMAT_VERSION)
        values = arrays[KEYS[header["kind"]]]
        if header["kind"] == "general":
            interaction: Interaction = General(values, symmetry=4)
        else:
            interaction = Diagonal(values) if header["kind"] == "diagonal" else Symmetric(values)
        operators = {name: arrays[f"operator-{index}"] for index, name in enumerate(header["operators"])}
        parts = {name: header[name] for name in (*SAVED_NUMBERS, "notes")}
        return {"h": arrays["h"], "interaction": interaction, "operators": operators, **parts}
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"the saved system is damaged: {describe(error)}") from None
