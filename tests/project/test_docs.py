"""The manual's Python blocks, and its shell blocks marked `sh`, run as written."""

import re
import shlex
import shutil

import pytest

import negfbench as nb
from helpers import ROOT, negfbench, python
from negfbench import tracking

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


def test_the_api_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    for name in [*nb.__all__, *tracking.__all__]:
        assert re.search(rf"`(nb\.)?{name}\b", page), name
