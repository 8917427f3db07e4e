"""Run the tutorials in a fresh kernel and an empty folder, and store their output: python tools/run_tutorials.py"""

import tempfile
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

TUTORIALS = sorted(Path(__file__).parents[1].glob("docs/tutorials/*.ipynb"))


def executed(path: Path) -> Any:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        place = {"metadata": {"path": folder}}
        NotebookClient(notebook, resources=place, record_timing=False).execute()
    return notebook


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        nbformat.write(executed(tutorial), tutorial)
