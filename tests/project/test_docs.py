"""The manual's Python blocks, and its shell blocks marked `sh`, run as written. So do docstrings and tutorials."""

import dataclasses
import doctest
import inspect
import json
import re
import runpy
import shlex
import shutil

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, needs, negfbench, python
from negfbench.cli import build_parser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    return [
        pytest.param(code, id=f"{page.stem}-{index}")
        for page in PAGES
        for index, code in enumerate(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_blocks(code):
    if "import pyscf" in code:
        pytest.importorskip("pyscf")
    done = python("-W", "error::UserWarning", "-c", code)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\b(wrong|error|crashed)\b", done.stdout)


@pytest.mark.parametrize("code", blocks("sh"))
def test_shell_blocks(code, tmp_path):
    shutil.copytree(ROOT / "examples", "examples")
    for line in code.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "pip":
            done = python("-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "--target", "site")
        else:
            assert program == "negfbench"
            done = negfbench(*arguments, site=tmp_path / "site")
        assert done.returncode == 0, f"{line}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("docs/tutorials/*.ipynb")], ids=lambda page: page.name)
def test_commands_in_indented_blocks_are_understood(page):
    """They take too long to run, or need files of the reader's."""
    text = page.read_text()
    if page.suffix == ".ipynb":
        text = "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"])
    for line in text.splitlines():
        if found := re.match(r" {4,}(?:(?:mpiexec|srun).*? )?negfbench (.*)", line):
            assert build_parser().parse_args(shlex.split(found[1], comments=True)).command


@pytest.mark.parametrize("name", nb.__all__)
@pytest.mark.slow
def test_help_names_each_parameter_and_field_and_its_example_runs(name):
    public = getattr(nb, name)
    text, names = inspect.getdoc(public), []
    if inspect.isfunction(public):
        names = inspect.signature(public).parameters
        if "pyscf" in name:
            pytest.importorskip("pyscf")
        example = doctest.DocTestParser().get_doctest(text, {"nb": nb, "np": np}, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed
    elif dataclasses.is_dataclass(public):
        names = [each.name for each in dataclasses.fields(public) if not each.name.startswith("_")]
    assert not [each for each in names if not re.search(rf"\b{each}\b", text)]


@needs("gfortran")
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs_in_a_fresh_kernel_and_shows_a_figure(path):
    pytest.importorskip("pyscf")
    notebook = runpy.run_path(ROOT / "tools/run_tutorials.py")["executed"](path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    shown = [output.get("text") or output["data"].get("text/html") for output in outputs]
    assert not re.search(r"Warning|FAILED|\b(wrong|crashed)\b", str(shown))
