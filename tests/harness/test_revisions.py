"""What a revision is copied with, and when its build is used again."""

import pytest

import negfbench as nb
from helpers import commit_all, git, write
from negfbench.harness.revisions import Project, file_at


@pytest.fixture
def laid_out(tmp_path, monkeypatch):
    """The copy of a compiled project, which is not built."""
    monkeypatch.setattr("negfbench.harness.revisions._install", lambda project, site, what: [project])
    write("p/pyproject.toml", '[build-system]\nbuild-backend = "scikit_build_core.build"')
    write("p/.gitignore", "config.h\nbuild/")
    return lambda revision: Project(tmp_path / "p", is_core=False).interpreter(revision).folders[-1]


def test_a_build_is_used_again_only_with_the_same_flags_and_processor(laid_out, monkeypatch):
    commit_all("p")
    places = [laid_out("HEAD"), laid_out("HEAD")]
    monkeypatch.setenv("SKBUILD_CMAKE_BUILD_TYPE", "Debug")
    places.append(laid_out("HEAD"))
    monkeypatch.setattr("negfbench.harness.revisions.processor", lambda: ["another"])
    assert places[0] == places[1] and len({*places, laid_out("HEAD")}) == 3


def test_untracked_headers_and_submodules_come_along(laid_out, tmp_path):
    write("library/inner.h", "then")
    commit_all("library")
    git("p", "init")
    git("p", "-c", "protocol.file.allow=always", "submodule", "add", tmp_path / "library", "third")
    commit_all("p")
    for name in ("p/config.h", "p/include/new.h", "p/build/made.h", "p/third/inner.h"):
        write(name, "now")
    for revision, inner in (("HEAD", "then"), (None, "now")):
        headers = {path.name: path.read_text() for path in laid_out(revision).rglob("*.h")}
        assert headers == {"config.h": "now", "new.h": "now", "inner.h": inner}


def test_gits_own_refusal_is_shown(tmp_path, monkeypatch):
    write("k.py", "")
    commit_all(".")
    monkeypatch.setenv("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", "/dev/null")
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    with pytest.raises(nb.InputError, match="dubious ownership"):
        file_at(tmp_path / "k.py", "HEAD")
