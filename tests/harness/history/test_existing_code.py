"""A repository that has nothing of ours but an adapter and a negfbench.toml, with real builds and a real asv."""

import json
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from helpers import ROOT, commit_all, git, needs, write
from negfbench.suites import project_history

GUIDE = (ROOT / "docs/existing-code.md").read_text()
BENCHMARK = """
import negfbench as nb
import mylib
nb.register(nb.Benchmark(name="twice", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: 2 * x, sizes=[4]))
nb.register(lambda x: mylib.double(x), name="mine", benchmark="twice")
"""
PROJECT = 'version = 1\nbenchmark = "perf/op.py"\n{}\n[env]\nPYTHONPATH = "src"'
CMAKE = """
cmake_minimum_required(VERSION 3.20)
project(kbsolve LANGUAGES Fortran)
add_library(kbsolve SHARED src/second_born.f90)
set_target_properties(kbsolve PROPERTIES Fortran_MODULE_DIRECTORY ${CMAKE_BINARY_DIR}/mod)
"""
MODULE = """
module second_born
  interface
    subroutine usleep(microseconds) bind(C)
      integer, value :: microseconds
    end subroutine
  end interface
contains
  subroutine born_sigma(v, G, Gbar, sigma)
    real(8) :: v(:, :, :, :)
    complex(8) :: G(:, :), Gbar(:, :), sigma(:, :), B(size(G, 1), size(G, 1))
    integer :: i, j, r, s
    {}
    sigma = 0
    do j = 1, size(G, 1); do s = 1, size(G, 1)
      B = matmul(G, matmul(2 * v(:, :, s, j) - transpose(v(:, :, s, j)), transpose(G)))
      do r = 1, size(G, 1); do i = 1, size(G, 1)
        sigma(i, j) = sigma(i, j) + Gbar(s, r) * sum(v(i, r, :, :) * transpose(B))
      end do; end do
    end do; end do
  end subroutine
end module
"""


@pytest.fixture(autouse=True)
def own_home(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
    # The development install has a cmake beside its Python.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")


def commit(subject, name, text):
    write(name, text)
    git(".", "init")
    git(".", "add", name)
    git(".", "commit", "-m", subject)


def library(seconds):
    return f"import time\ndef double(x): return time.sleep({seconds}) or 2 * x"


def python_project(more=""):
    write("perf/op.py", BENCHMARK)
    write("negfbench.toml", PROJECT.format(more))


@needs("gfortran")
def test_the_guides_cmake_code_gets_its_slow_commit_and_its_broken_one_named(cli, monkeypatch):
    module = MODULE.format("")
    write("CMakeLists.txt", CMAKE)
    write("src/second_born.f90", module)
    commit_all(".")
    commit("Break the build", "src/second_born.f90", module + "nonsense")
    commit("Take a nap", "src/second_born.f90", MODULE.format("call usleep(20000)"))
    write("perf/shim.f90", re.search(r"```f90\n(.*?)```", GUIDE, re.S)[1])
    write("negfbench.toml", re.search(r"\n(    version = 1\n.*?)\nThe library", GUIDE, re.S)[1])
    monkeypatch.setattr(project_history, "SIGMA_SIZES", (3,))
    code, out, _ = cli("history", "HEAD~2..HEAD", "--json")
    found = json.loads(out)
    assert (code, [(each["subject"], each["verdict"]) for each in found["regressions"]]) == (
        0,
        [("Take a nap", "slower")],
    )
    assert {(each["subject"], each["status"]) for each in found["unjudged"]} == {("Break the build", "unbuilt")}
    assert "nonsense" in found["unjudged"][0]["detail"]
    page = Path("negfbench-history.html").read_text(encoding="utf-8")
    assert re.search("<summary>Not judged[^<]*Break the build</summary><pre>[^<]*nonsense", page)
    assert git(".", "status", "--short").split()[1::2] == [b"negfbench-history.html", b"negfbench.toml", b"perf/"]
    assert not Path("build").exists()
    code, out, _ = cli(
        "versus", "./perf/shim.f90@HEAD~2", "./perf/shim.f90", "--sizes", 3, "--batches", 1, "--time", 0.1
    )
    assert code == 1 and "slower" in out
    code, _, error = cli("check", "--kernels", "./perf/shim.f90@HEAD~1")
    assert code == 2 and "HEAD~1 does not build" in error and "nonsense" in error


def test_the_first_step_of_a_range_is_judged_and_nothing_new_is_no_failure(cli):
    commit("From before the function", "src/mylib.py", "")
    commit("Start", "src/mylib.py", library(0.001))
    commit("Slow", "src/mylib.py", library(0.02))
    commit("Prose", "README.md", "Words.")
    python_project()
    code, out, _ = cli("history", "HEAD~2..HEAD", "--json")
    found = json.loads(out)
    assert (code, found["judged"], [each["subject"] for each in found["regressions"]]) == (0, 2, ["Slow"])
    code, _, error = cli("history", "NEW")
    assert code == 0 and "no new commit" in error
    code, out, _ = cli("history", "HEAD~3")
    assert (
        code == 1 and "1 regression" in out and re.search("Not judged.*before the function.*AttributeError", out, re.S)
    )


def test_a_history_that_judged_nothing_fails(cli):
    commit("One", "src/mylib.py", library(0))
    commit("Two", "a.ready", "")
    python_project("build = 'ls *.ready'")
    code, out, error = cli("history")
    assert code == 1 and "no commit could be judged" in error
    assert "Nothing was judged" in out and "No regression" not in out and "`ls *.ready` ended with code" in out


def test_sigterm_ends_all_that_a_history_has_started(tmp_path_factory):
    mark = tmp_path_factory.mktemp("mark") / "building"
    commit("One", "k.py", "def sigma(v, G, Gbar): pass")
    write("negfbench.toml", f"kernels = ['k.py']\nbuild = 'touch {mark}; sleep 300'")
    with subprocess.Popen([sys.executable, "-m", "negfbench", "history"], stderr=subprocess.PIPE, text=True) as process:
        while not mark.exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        started = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        assert "stopped by SIGTERM" in process.communicate()[1] and process.returncode == 128 + signal.SIGTERM
    _, alive = psutil.wait_procs(started, timeout=1)
    assert len(started) > 2 and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)


def test_a_home_that_cannot_be_written_gets_a_message(cli, monkeypatch):
    commit("One", "src/mylib.py", library(0))
    python_project()
    monkeypatch.setenv("HOME", "/dev/null")
    code, _, error = cli("history")
    assert code == 2 and ".asv-machine.json, which cannot be written" in error


def test_commands_take_the_projects_benchmark_and_build_from_a_subfolder(cli, monkeypatch):
    commit("One", "template.txt", library(0))
    python_project("build = 'mkdir src && cp template.txt src/mylib.py'")
    write("template.txt", "def double(x): return 3 * x")
    monkeypatch.chdir("perf")
    assert [cli("check", *more)[0] for more in ((), ("--kernels", "mine@HEAD"))] == [1, 0]
    assert not Path("../src").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("biuld = 'make'", "unknown key 'biuld'; did you mean 'build'?"),
        ("version = 2", "upgrade negfbench"),
        ("build = ['make']", "build must be text"),
        ("build = make", "text needs quotes"),
        ("[env]\nkernels = 'k.c'", "move it above"),
        ("[env]\nCFLAGS = '-I\"a'", "cannot read CFLAGS"),
        ("kernels = ['../k.c']", "outside the repository"),
        ("kernels = ['k.c@HEAD']", "no revision"),
        ("kernels = ['perf/absent.c']", "perf/absent.c, which is no file"),
        ("kernels = ['gem']", "did you mean 'gemm'"),
        ("benchmark = 'fok'", "did you mean 'fock'"),
        ("benchmark = 'perf/absent.py'", "no such file"),
        ("benchmark = 'absent.py'", "no such file"),
        ("version = 1", "names no kernel"),
    ],
)
def test_a_slip_in_the_file_gets_one_message(text, cause, cli):
    commit("One", "a", "")
    write("negfbench.toml", text)
    code, _, error = cli("history")
    assert (code, cause in error, "negfbench.toml" in error, error.count("\n")) == (2, True, True, 1), error
    assert not Path(".asv").exists()
