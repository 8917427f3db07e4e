"""Real wheels, installed by pip into a folder that takes the place of the development install."""

import json
import os
import shutil
import site
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest

from helpers import ROOT, commit_all, git, needs, negfbench, outcomes, python


def install(source, target):
    done = python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", target, source)
    assert done.returncode == 0, done.stderr


def source_package(folder):
    assert python("-m", "hatchling", "build", "-t", "sdist", "-d", folder, cwd=ROOT).returncode == 0
    (archive,) = folder.glob("*.tar.gz")
    return archive


def git_url(folder):
    """Of a repository with the files as they are now, committed or not."""
    shutil.unpack_archive(source_package(folder), folder / "unpacked")
    (project,) = (folder / "unpacked").iterdir()
    commit_all(project)
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize("source", [source_package, git_url])
def test_a_release_ranks_and_runs_outside_the_checkout(source, tmp_path):
    """pip builds a wheel from either, and installs that."""
    install(source(tmp_path), tmp_path / "site")

    def installed(command):
        # -S leaves out the .pth file of the editable install.
        path = os.pathsep.join([str(tmp_path / "site"), *site.getsitepackages()])
        done = python("-S", "-m", "negfbench", *command.split(), site=path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    installed("bench --kernels einsum --interactions diagonal --sizes 4 --batches 1 --processes 1 --out ranks.json")
    software = json.loads(Path("ranks.json").read_text())["software"]
    assert software["negfbench"] == installed("--version").split()[-1] == version("negfbench")
    if source is git_url:
        assert software["commit"] == git(*tmp_path.glob("unpacked/*"), "rev-parse", "HEAD").decode().strip()
    else:
        installed("run methane --steps 3 --kernel einsum --propagator gkba")
        installed("new-plugin x")


@pytest.mark.parametrize("project", sorted(ROOT.glob("plugins/*/pyproject.toml")), ids=lambda path: path.parent.name)
def test_each_plugin_builds_and_loads_alone(project, tmp_path):
    assert python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=project.parent).returncode == 0
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall("site")
    listing = json.loads(negfbench("plugins", "--json", site=tmp_path / "site").stdout)
    assert not listing.pop("errors")
    origins = {record["origin"].split()[0].replace("-", "_") for records in listing.values() for record in records}
    assert wheel.name.split("-")[0] in origins


def test_from_new_plugin_to_a_ranking(tmp_path):
    assert negfbench("new-plugin", "my-kernel").returncode == 0
    for command in (["init"], ["add", "."], ["commit", "-m", "A kernel"]):
        git("negfbench-my-kernel", *command)
    install("./negfbench-my-kernel", "site")
    sweep = ("--kernels", "my-kernel,einsum", "--interactions", "general", "--sizes", 4, "--batches", 1)
    found = json.loads(negfbench("bench", *sweep, "--processes", 1, "--json", site=tmp_path / "site").stdout)
    assert {row["kernel"] for row in found["rows"] if row["rank"]} == {"my-kernel", "einsum"}
    commit = git("negfbench-my-kernel", "rev-parse", "HEAD").decode().strip()
    assert found["software"]["builds"] == {"my-kernel": {"commit": commit}}
    tests = python("-m", "pytest", "-q", site=tmp_path / "site", cwd="negfbench-my-kernel")
    assert outcomes(tests.stdout) == {"passed"}, tests.stdout
    assert json.loads(Path("negfbench-my-kernel/asv.conf.json").read_text())["branches"] == ["HEAD"]
    assert negfbench("new-plugin", "my-kernel").returncode == 2


def test_the_pytest_plugin_is_inert_elsewhere():
    Path("test_other.py").write_text("import sys\ndef test(): assert 'negfbench' not in sys.modules\n")
    assert outcomes(python("-m", "pytest", "-q").stdout) == {"passed"}


@needs("cc", "c++", "gfortran")
@pytest.mark.parametrize("language", ["c", "cpp", "fortran"])
def test_a_compiled_scaffold_builds_passes_and_records_its_commit(language, tmp_path):
    assert negfbench("new-plugin", "mine", "--language", language).returncode == 0
    for command in (["init"], ["add", "."], ["commit", "-m", "A kernel"]):
        git("negfbench-mine", *command)
    install("./negfbench-mine", "site")
    tests = python("-m", "pytest", "-q", site=tmp_path / "site", cwd="negfbench-mine")
    assert outcomes(tests.stdout) == {"passed", "skipped"}, tests.stdout
    sweep = ("--kernels", "mine", "--interactions", "general", "--sizes", 13, "--batches", 1, "--processes", 1)
    found = json.loads(negfbench("bench", *sweep, "--json", site=tmp_path / "site").stdout)
    build = found["software"]["builds"]["mine"]
    assert (found["rows"][0]["rank"], "-O3" in build["flags"]) == (1, True)
    assert build["commit"] == git("negfbench-mine", "rev-parse", "HEAD").decode().strip()


@pytest.mark.parametrize(("template", "tracked"), [("benchmark", "fast plain"), ("propagator", "my-own")])
def test_the_other_templates_pass_their_tests_and_have_an_asv_suite(template, tracked, tmp_path):
    assert negfbench("new-plugin", "my-own", "--template", template).returncode == 0
    install("./negfbench-my-own", "site")
    there = {"site": tmp_path / "site", "cwd": "negfbench-my-own"}
    assert python("-m", "pytest", "-q", **there).returncode == 0
    script = "from benchmarks import history\nprint(*[*vars(history).values()][-1].params[0])"
    assert python("-c", script, **there).stdout.strip() == tracked
