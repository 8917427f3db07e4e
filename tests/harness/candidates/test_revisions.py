"""Each side of a comparison runs its own code, in repositories that are not laid out like ours."""

import json
import os
import subprocess
from pathlib import Path

import pytest

import negfbench as nb
from helpers import commit_all, git, needs, negfbench, python, write
from negfbench.harness.candidates.checkouts import check_out

BENCHMARK = """
import negfbench as nb
nb.register(nb.Benchmark(name="twice", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: 2 * x, sizes=[4]))
"""
CALLS_LIBRARY = f"import mylib{BENCHMARK}nb.register(lambda x: mylib.FACTOR * x, name='mine', benchmark='twice')"
C_KERNEL = """
double factor(void);
void negfbench_twice(int n, const double *x, double *out) { for (int i = 0; i < n; i++) out[i] = factor() * x[i]; }
"""
C_FACTOR = "double factor(void) {{ return {}; }}"
PROJECT = '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n'
PROJECT += '[project]\nname = "mylib"\nversion = "1"\n'
SIGMA = ("--interactions", "general", "--sizes", 4, "--batches", 1)


@pytest.fixture(autouse=True)
def quick_and_offline(monkeypatch):
    monkeypatch.setattr("negfbench.harness.timing.versus.FEWEST_PAIRS", 2)
    # To pip, 0 means that it is to build with what is installed.
    monkeypatch.setenv("PIP_NO_BUILD_ISOLATION", "0")
    monkeypatch.setenv("PIP_NO_INDEX", "1")


def versus(kernel, benchmark="./op.py", old="@HEAD"):
    return nb.versus(kernel + old, kernel, benchmark=benchmark, seconds=0.1, threshold=3)


def verdict(*arguments, **named):
    """An edit that makes the kernel wrong shows that the sides differ, with no clock: OLD passes, and NEW fails."""
    (ratio,) = versus(*arguments, **named)
    return ratio.verdict if ratio.verdict != "wrong" or old_is_right(*arguments, **named) else "both wrong"


def old_is_right(kernel, benchmark="./op.py", old="@HEAD"):
    return nb.check(kernel + old, benchmark=benchmark).ok


def installed(site, *arguments):
    """Run a command where the .pth files of `site` count, as in a real environment."""
    script = f"import site, sys; site.addsitedir({str(site)!r}); from negfbench.cli import main; sys.exit(main())"
    write(site / "sitecustomize.py", f"import site; site.addsitedir({str(site)!r})")
    return python("-c", script, *arguments, site=site)


def pip_install(site, *arguments):
    done = python("-m", "pip", "install", "--no-deps", "--upgrade", "--target", site, *arguments)
    assert done.returncode == 0, done.stderr


def files_here():
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path().rglob("*") if path.is_file()}


def test_the_repositorys_own_library_on_the_path_is_of_each_side():
    write("src/mylib/__init__.py", "def double(x): return 2 * x")
    write("op.py", CALLS_LIBRARY.replace("mylib.FACTOR * x", "mylib.double(x)"))
    commit_all(".")
    write("src/mylib/__init__.py", "import time\ndef double(x): return time.sleep(0.005) or 2 * x")
    commit_all(".")
    before = files_here()
    command = ("versus", "mine@HEAD~1", "mine@HEAD", "--benchmark", "./op.py", "--time", 0.1, "--json")
    done = negfbench(*command, env={"PYTHONPATH": "src", "PYTHONDONTWRITEBYTECODE": "1"})
    (found,) = json.loads(done.stdout)["workloads"]
    assert (done.returncode, found["verdict"], found["ratio"] > 25) == (1, "slower", True)
    assert files_here() == before


@pytest.mark.parametrize("how", [["-e"], []], ids=["editable", "copied"])
def test_an_installed_library_beside_a_plugin_is_of_each_side(how, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    write("pyproject.toml", PROJECT)
    write("mylib/__init__.py", "SPIN = 1")
    assert negfbench("new-plugin", "sib").returncode == 0
    source = Path("negfbench-sib/negfbench_sib/__init__.py")
    source.write_text("import mylib\n" + source.read_text().replace("return UU *", "return mylib.SPIN * UU *"))
    commit_all(".")
    write("mylib/__init__.py", "SPIN = 2")
    for project in (".", "./negfbench-sib"):
        pip_install(site, *how, project)
    done = installed(
        site, "bench", "--kernels", "sib@HEAD,sib", "--interactions", "diagonal", *SIGMA[2:], "--processes", 1, "--json"
    )
    assert [row["status"] for row in json.loads(done.stdout)["cells"]] == ["ok", "wrong"], done.stderr


@needs("cc")
def test_an_editable_compiled_package_is_built_for_each_side(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    assert negfbench("new-plugin", "edit", "--language", "c").returncode == 0
    commit_all("negfbench-edit")
    pip_install(site, "-e", "./negfbench-edit")
    source = Path("negfbench-edit/sigma.c")
    source.write_text(source.read_text().replace("weight = 2 * B", "weight = 3 * B"))
    done = installed(site, "bench", "--kernels", "edit@HEAD,edit", *SIGMA, "--processes", 1, "--json")
    assert [row["status"] for row in json.loads(done.stdout)["cells"]] == ["ok", "wrong"], done.stderr


def test_a_file_that_the_packages_build_generates_is_there(tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    write("pyproject.toml", PROJECT + '[tool.hatch.build.hooks.version]\npath = "mylib/_version.py"')
    write("mylib/__init__.py", "from ._version import VERSION\nFACTOR = 2 * int(VERSION)")
    write(".gitignore", "_version.py")
    write("op.py", CALLS_LIBRARY)
    commit_all(".")
    write("pyproject.toml", Path("pyproject.toml").read_text().replace('version = "1"', 'version = "3"'))
    pip_install(site, "-e", ".")
    done = installed(site, "check", "--benchmark", "./op.py", "--kernels", "mine@HEAD,mine", "--json")
    failed = {each["plugin"] for each in json.loads(done.stdout)["checks"] if each["status"] != "ok"}
    assert failed == {"mine"}, done.stderr


def test_a_data_file_counts_from_the_working_directory_even_in_a_subfolder(monkeypatch):
    write("deep/factor.txt", "2")
    write("deep/op.py", BENCHMARK)
    write("deep/k.py", "def kernel(x): return float(open('factor.txt').read()) * x")
    commit_all(".")
    monkeypatch.chdir("deep")
    write("factor.txt", "3")
    assert verdict("./k.py") == "wrong"


@needs("cc")
@pytest.mark.parametrize("root", ["", "{}/"], ids=["relative", "absolute"])
def test_a_linked_helper_and_an_include_folder_are_of_each_side(root, monkeypatch, tmp_path):
    write("op.py", BENCHMARK)
    write("k.c", C_KERNEL)
    write("helper.c", '#include "one.h"\n' + C_FACTOR.format("2 * ONE"))
    write("include/one.h", "#define ONE 1")
    commit_all(".")
    monkeypatch.setenv("LDLIBS", f"{root.format(tmp_path)}helper.c")
    monkeypatch.setenv("CFLAGS", f"-I {root.format(tmp_path)}include")
    write("helper.c", C_FACTOR.format(6))
    write("include/one.h", "#define ONE 3")
    assert verdict("./k.c") == "wrong"


@needs("cc")
def test_a_header_that_is_included_through_a_macro_is_watched():
    kernel = write("k.c", '#define BODY "body.h"\n#include BODY\n' + C_KERNEL)
    benchmark = write("op.py", BENCHMARK)

    def is_right(factor):
        write("body.h", C_FACTOR.format(factor))
        return nb.check(kernel, benchmark=benchmark).ok

    assert [is_right(2), is_right(3), is_right(2)] == [True, False, True]


@needs("gfortran")
def test_fortran_modules_are_found_below_an_include_folder_as_the_message_says(monkeypatch):
    write("src/deep/constants.f90", "module constants\nreal(8), parameter :: two = 2\nend module\n")
    text = "subroutine negfbench_twice(n, x, y) bind(C)\nuse constants\ninteger, value :: n\nreal(8) x(n), y(n)\n"
    kernel, benchmark = write("perf/k.f90", text + "y = two * x\nend\n"), write("op.py", BENCHMARK)
    with pytest.raises(nb.InputError, match="as in -Isrc"):
        nb.check(kernel, benchmark=benchmark)
    monkeypatch.setenv("FFLAGS", "-Isrc")
    assert nb.check(kernel, benchmark=benchmark).ok


def test_numbas_own_cache_hides_no_edit():
    write("op.py", BENCHMARK)
    write("k.py", "import numba\nfrom inner import factor\n@numba.njit(cache=True)\ndef twice(x): return factor() * x")
    inner = "import numba\n@numba.njit\ndef factor(): return {}"
    write("inner.py", inner.format(2))
    # The user's own run leaves a cache beside the file.
    assert python("-c", "import k, numpy; k.twice(numpy.ones(4))").returncode == 0
    assert list(Path("__pycache__").glob("*.nbi"))
    write("inner.py", inner.format(3.0))
    assert not nb.check("./k.py", benchmark="./op.py").ok


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("k.py", "def kernel(x): return float(open('{}/factor.txt').read()) * x"),
        ("k.py", "import sys; sys.path.append('{}/lib')\nimport far\ndef kernel(x): return 2 * x"),
        ("k.c", '#include "{}/lib/factor.h"\n' + C_KERNEL.replace("{", "{{").replace("}", "}}")),
        (
            "k.c",
            '#include <stdio.h>\ndouble factor(void) {{ fclose(fopen("{}/factor.txt", "r")); return 2; }}'
            + C_KERNEL.replace("{", "{{").replace("}", "}}"),
        ),
    ],
    ids=["opened", "imported", "included", "opened by C"],
)
@needs("cc")
def test_a_side_that_reaches_into_the_working_tree_is_refused(name, text, cli, tmp_path):
    write("op.py", BENCHMARK)
    write("factor.txt", "2")
    write("lib/far.py", "")
    write("lib/factor.h", C_FACTOR.format(2))
    kernel = write(name, text.format(tmp_path))
    commit_all(".")
    for command in (("versus", f"{kernel}@HEAD", kernel), ("check", "--kernels", f"{kernel}@HEAD")):
        code, _, error = cli(*command, "--benchmark", "./op.py")
        assert code == 2 and "a tracked file of the working tree" in error and str(tmp_path) in error, error


@needs("cc")
def test_a_revision_never_gets_what_was_compiled_in_the_working_tree(cli, monkeypatch, tmp_path):
    write("op.py", BENCHMARK)
    write("k.c", C_KERNEL)
    write("k.py", f"import ctypes; ctypes.CDLL('{tmp_path}/libmine.so')\ndef kernel(x): return 2 * x")
    write("factor.c", C_FACTOR.format(2))
    commit_all(".")
    subprocess.run(["cc", "-shared", "-fPIC", "factor.c", "-o", "libmine.so"], check=True)
    monkeypatch.setenv("LDLIBS", "-L. -lmine")
    for kernel in ("./k.c", "./k.py"):
        code, _, error = cli("versus", f"{kernel}@HEAD", kernel, "--benchmark", "./op.py")
        assert code == 2 and "`build` command in negfbench.toml" in error, error


def test_sides_that_load_the_same_are_said_to_and_untracked_files_are_named(monkeypatch):
    write(".gitattributes", "/perf export-ignore")
    write(
        "perf/op.py", f"{BENCHMARK}nb.register(lambda x: int(open('two').read()) * x, name='mine', benchmark='twice')"
    )
    commit_all(".")
    write("two", "2")
    write("unused.py", "")
    # As in a hook of a linked worktree.
    monkeypatch.setenv("GIT_DIR", ".git")
    monkeypatch.setenv("GIT_INDEX_FILE", "elsewhere")
    ratios = versus("mine", "./perf/op.py")
    assert [each.verdict for each in ratios] == ["same"]
    assert ratios.notes == [
        "Nothing that mine@HEAD and mine loaded differs.",
        "mine@HEAD loaded today's copy of two, which HEAD does not have.",
    ]
    write("perf/op.py", Path("perf/op.py").read_text() + "\nUNUSED = 1")
    assert "differs" not in str(versus("mine", "./perf/op.py"))


def test_a_checkout_has_submodules_links_run_bits_and_tags(tmp_path):
    write("library/inner.h", "then")
    commit_all("library")
    write("outside.txt", "outside")
    write("p/run.sh", "")
    os.chmod("p/run.sh", 0o755)
    os.symlink(tmp_path / "p/third/inner.h", "p/absolute")
    os.symlink("../outside.txt", "p/out")
    git("p", "init")
    git("p", "-c", "protocol.file.allow=always", "submodule", "add", tmp_path / "library", "third")
    commit_all("p")
    git("p", "tag", "v1")
    git("p/third", "update-index", "--assume-unchanged", "inner.h")
    write("p/third/inner.h", "now")
    write("p/config.h", "")
    for revision, inner in (("HEAD", "then"), (None, "now")):
        tree = check_out(tmp_path / "p", revision).tree
        assert [(tree / name).read_text() for name in ("third/inner.h", "absolute", "out")] == [inner, inner, "outside"]
        assert os.access(tree / "run.sh", os.X_OK) and (tree / "config.h").exists()
        assert git(tree, "describe", "--tags") == b"v1\n"


def test_an_untracked_file_is_renewed_and_taken_back_and_hides_no_module(tmp_path):
    write("mylib.py", "")
    commit_all(".")
    write("mylib/__init__.py", "")
    for text in ("one", "two"):
        write("data.txt", text)
        tree = check_out(tmp_path, "HEAD").tree
        assert (tree / "data.txt").read_text() == text
    os.remove("data.txt")
    assert sorted(os.listdir(check_out(tmp_path, "HEAD").tree)) == [".git", "mylib.py"]


def test_a_build_is_used_again_only_for_the_same_commit_flags_and_processor(monkeypatch, tmp_path, tmp_path_factory):
    count = tmp_path_factory.mktemp("count") / "builds"
    write("a", "")
    commit_all(".")
    write("negfbench.toml", f"build = 'echo >> {count}'")

    def builds(revision):
        check_out(tmp_path, revision)
        return len(count.read_text())

    assert [builds("HEAD"), builds("HEAD"), builds(None)] == [1, 1, 1]
    write("a", "edited")
    assert [builds(None), builds("HEAD")] == [2, 2]
    monkeypatch.setenv("CMAKE_BUILD_TYPE", "Debug")
    assert builds("HEAD") == 3
    monkeypatch.setattr("negfbench.harness.candidates.checkouts.processor", lambda: ["another"])
    assert builds("HEAD") == 4


def test_a_revision_in_this_process_is_refused_if_it_needs_more_than_its_folder():
    text = "import negfbench as nb\nSPIN = int(open('spin').read())\n"
    write("k.py", text + "def factory(v): return nb.self_energy(v, 'einsum')")
    write("spin", "1")
    commit_all(".")
    assert nb.self_energy(nb.Diagonal([1]), "./k.py@HEAD")([[1]], [[1]]) == 1
    write("spin", "2")
    with pytest.raises(nb.InputError, match=r"process of its own.*spin has changed"):
        nb.self_energy(nb.Diagonal([1]), "./k.py@HEAD")


@pytest.mark.parametrize("edited", ["lib/mylib.py", "factor.txt"])
def test_a_sweep_does_not_resume_after_an_edit_to_anything_that_it_has_loaded(edited):
    write("lib/mylib.py", "FACTOR = 2")
    write("factor.txt", "1")
    write("op.py", CALLS_LIBRARY.replace("* x, name", "* x * int(open('factor.txt').read()), name"))
    command = ("bench", "--benchmark", "./op.py", "--processes", 1, "--out", "r.json")
    assert negfbench(*command, site="lib").returncode == 0
    write("job.sh", "is not loaded")
    assert negfbench(*command, "--resume", site="lib").returncode == 0
    before = Path("r.json").read_bytes()
    write(edited, Path(edited).read_text() + "0")
    done = negfbench(*command, "--resume", site="lib")
    assert (done.returncode, f"{edited} has changed" in done.stderr, Path("r.json").read_bytes()) == (2, True, before)


def test_a_sweep_stops_when_a_loaded_file_changes():
    write("factor.txt", "2")
    write(
        "op.py", f"{BENCHMARK}nb.register(lambda x: float(open('factor.txt').read()) * x, name='a', benchmark='twice')"
    )

    def edit(done, total):
        write("factor.txt", "2.0" if done else "2")

    with pytest.raises(nb.InputError, match=r"factor\.txt has changed during the sweep"):
        nb.measure(benchmark="./op.py", processes=2, progress=edit)


def test_gits_own_refusal_and_the_mend_for_a_shallow_clone_are_shown(cli, tmp_path, monkeypatch):
    write("full/k.py", "")
    write("full/asv.conf.json", '{"version": 1, "repo": "."}')
    for text in "12":
        write("full/a", text)
        commit_all("full")
    git(".", "clone", "--depth", "1", (tmp_path / "full").as_uri(), "shallow")
    monkeypatch.chdir("shallow")
    commands = [("history", "HEAD~1..HEAD"), ("history", "HEAD~1"), ("check", "--kernels", "./k.py@HEAD~1")]
    assert all("git fetch --unshallow" in cli(*command)[2] for command in commands)
    monkeypatch.setenv("GIT_TEST_ASSUME_DIFFERENT_OWNER", "1")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", "/dev/null")
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    assert all("dubious ownership" in cli(*command)[2] for command in commands)


MAKEFILE = "include make.inc\n$(OUT)/libmine.so: $(TOP)/factor.c\n\tmkdir -p $(OUT) && cc -shared -fPIC $< -o $@\n"


@needs("cc", "make")
@pytest.mark.parametrize("out", ["build", "../build"])
def test_a_build_stays_in_its_checkout_whatever_leads_back(out, tmp_path, monkeypatch):
    """The user's own build is there, beside the repository and through a link, and make.inc has the absolute path."""
    write("p/Makefile", MAKEFILE)
    write("p/factor.c", C_FACTOR.format(2))
    write("p/k.c", C_KERNEL)
    write("p/op.py", BENCHMARK)
    commit_all("p")
    monkeypatch.chdir("p")
    write("factor.c", C_FACTOR.format(3))
    write("make.inc", f"TOP = {tmp_path}/p\nOUT = {out}\n")
    write("negfbench.toml", f"build = 'test -f make.inc && make'\n[env]\nLDLIBS = '-Wl,-L{out} -lmine'")
    os.mkdir("../build")
    os.symlink(tmp_path / "build", "build")
    subprocess.run("make", check=True)
    before = Path("../build/libmine.so").stat().st_mtime_ns
    assert [nb.check(kernel, benchmark="./op.py").ok for kernel in ("./k.c@HEAD", "./k.c")] == [True, False]
    assert Path("../build/libmine.so").stat().st_mtime_ns == before


@needs("make")
def test_what_an_earlier_build_has_left_is_made_anew():
    write("Makefile", "mylib.py: template\n\tcp template mylib.py\n")
    write("template", "FACTOR = 3")
    write("op.py", CALLS_LIBRARY)
    commit_all(".")
    write("mylib.py", "FACTOR = 2")
    write("negfbench.toml", "build = 'make'")
    assert not nb.check(benchmark="./op.py").ok


def test_a_build_may_install_its_package_as_editable():
    write("pyproject.toml", PROJECT)
    write("src/mylib/__init__.py", "FACTOR = 2")
    write("op.py", CALLS_LIBRARY)
    commit_all(".")
    write("src/mylib/__init__.py", "FACTOR = 3")
    write("negfbench.toml", "build = 'python -m pip install -e .'")
    assert {each.plugin for each in nb.check(["mine@HEAD", "mine"], benchmark="./op.py").failures} == {"mine"}


def test_a_build_may_call_pip_and_its_package_wins_over_the_source_beside_the_adapter():
    write("pyproject.toml", PROJECT + '[tool.hatch.build.targets.wheel.force-include]\n"two.py" = "mylib/built.py"')
    write("mylib/__init__.py", "try:\n from .built import FACTOR\nexcept ImportError:\n FACTOR = 3")
    write("two.py", "FACTOR = 2")
    write("op.py", CALLS_LIBRARY)
    commit_all(".")
    write("negfbench.toml", "build = 'pip install .'")
    assert nb.check("mine@HEAD", benchmark="./op.py").ok
    assert python("-c", "import mylib", cwd="/").returncode == 1


@needs("cc")
def test_an_old_commit_never_runs_todays_library():
    write("old/factor.c", C_FACTOR.format(2))
    commit_all(".")
    git(".", "mv", "old", "src")
    write("src/k.py", "def kernel(x): return 2 * x")
    commit_all(".")
    write("op.py", BENCHMARK)
    write("negfbench.toml", "kernels = 'src/k.py'")
    with pytest.raises(nb.InputError, match="has loaded no file of HEAD~1"):
        versus("./src/k.py", old="@HEAD~1")
    write("perf/k.c", C_KERNEL)
    write("negfbench.toml", "kernels = 'perf/k.c'\nbuild = 'cc -c -fPIC src/factor.c'\n[env]\nLDLIBS = 'factor.o'")
    assert nb.check("./perf/k.c@HEAD", benchmark="./op.py").ok
    with pytest.raises(nb.InputError, match="HEAD~1 does not build"):
        nb.check("./perf/k.c@HEAD~1", benchmark="./op.py")
