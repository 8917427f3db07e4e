"""The manual's Python blocks, and its shell blocks marked `sh`, run as written. So do docstrings and tutorials."""

import ast
import dataclasses
import doctest
import importlib.util
import inspect
import json
import pkgutil
import re
import runpy
import shlex
import shutil
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, needs, negfbench, python
from negfbench.cli import build_parser
from negfbench.model.samples import FAMILIES

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = ["negfbench", "negfbench.toolkit", "negfbench.toolkit.simd", "negfbench.toolkit.matmul", "negfbench.tracking"]
# The kernels that the manual has its reader write.
READERS_OWN = {"mine", "matvec"}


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
            done = negfbench(*arguments, in_full=True, site=tmp_path / "site")
        assert done.returncode == 0, f"{line}\n{done.stdout}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
        assert (page.parent / target).exists(), target


def faults_of_commands(text):
    """Indented commands take too long to run, or need files of the reader's. So what they name is looked up."""
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
    faults = []
    for line in re.findall(r"^ {4,}(?:\w+=\S* )*(?:(?:mpiexec|srun).*? )?((?:negfbench|make) .*)", text, re.M):
        program, *words = shlex.split(line, comments=True)
        faults += [path for path in re.findall(r"\bexamples/[\w./-]+", line) if not (ROOT / path).exists()]
        if program == "make":
            goals = takewhile(lambda word: word != "&&", words)
            faults += [goal for goal in goals if "=" not in goal and goal not in targets]
        else:
            faults += unknown_names(vars(build_parser().parse_args(words)))
    return faults


def unknown_names(arguments):
    def named(*keys):
        """Without files, options and revisions."""
        values = [arguments.get(key) or [] for key in keys]
        words = [word for value in values for word in (value.split(",") if isinstance(value, str) else value)]
        return {name for word in words if "." not in (name := re.split("[:@]", str(word))[0])}

    benchmarks = named("benchmark") & set(nb.benchmarks()) or {"self-energy"}
    kernels = {"reference", "auto", "torch", "jax", "cupy"}.union(*map(nb.kernels, benchmarks))
    known = {
        ("kernel", "kernels"): kernels,
        ("propagator", "propagators"): {"all", *nb.propagators()},
        ("old", "new", "candidate"): {*kernels, *nb.propagators()},
        ("case",): set(nb.cases()),
        ("interactions",): {*FAMILIES, *nb.cases()},
        ("benchmark",): set(nb.benchmarks()),
    }
    return sorted(name for keys, names in known.items() for name in named(*keys) - names - READERS_OWN)


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("docs/tutorials/*.ipynb")], ids=lambda page: page.name)
def test_commands_in_indented_blocks_are_understood_and_name_what_exists(page):
    text = page.read_text()
    if page.suffix == ".ipynb":
        text = "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"])
    assert not faults_of_commands(text)


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("CC=clang negfbench bench --kernels mine,./k.c,gem:all", "gem"),
        ("mpiexec -n 2 negfbench run ethane", "ethane"),
        ("negfbench run methane --propagator pairs,gemm", "gemm"),
        ("negfbench run examples/absent.toml", "examples/absent.toml"),
        ("negfbench versus g1g3@HEAD g1g2", "g1g3"),
        ("negfbench versus einsum stacked --benchmark fock", "stacked"),
        ("negfbench bench --benchmark fok", "fok"),
        ("negfbench bench --interactions general,genral", "genral"),
        ("make histroy ARGS=HEAD", "histroy"),
    ],
)
def test_a_slip_in_an_indented_command_is_found(line, fault):
    assert faults_of_commands(f"    {line}") == [fault]


def public_names(module):
    """Read from the source, since importing `matmul` compiles it."""
    source = Path(importlib.util.find_spec(module).origin).read_text()
    return ast.literal_eval(re.search(r"^__all__ = (\[.*?\])", source, re.S | re.M)[1])


PUBLIC = [f"{module}.{name}" for module in MODULES for name in public_names(module)]


def unnamed_parameters(public):
    """An example does not count: it shows a parameter, but does not say what it is."""
    if dataclasses.is_dataclass(public):
        names = [each.name for each in dataclasses.fields(public)]
    else:
        function = public.__init__ if inspect.isclass(public) else inspect.unwrap(public)
        is_ours = getattr(function, "__module__", "").startswith("negfbench")
        names = inspect.signature(function).parameters if is_ours else []
    prose = (inspect.getdoc(public) or "").partition(">>>")[0]
    return [name for name in names if name[0] != "_" and name != "self" and not re.search(rf"\b{name}\b", prose)]


def is_function(public):
    """Also one that is cached or compiled."""
    return inspect.isfunction(inspect.unwrap(public))


@pytest.mark.parametrize("name", [pytest.param(each, marks=[pytest.mark.slow] * ("matmul" in each)) for each in PUBLIC])
def test_help_names_each_parameter_and_field(name):
    public = pkgutil.resolve_name(name)
    if is_function(public) or inspect.isclass(public):
        assert public.__doc__ and not unnamed_parameters(public)
    for key, member in vars(public).items() if inspect.isclass(public) else ():
        if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, classmethod)):
            assert inspect.getdoc(getattr(public, key)), key
            assert not (isinstance(member, classmethod) and unnamed_parameters(getattr(public, key)))


def test_a_parameter_that_only_the_example_shows_is_not_named():
    def read(path, order):
        """In that `order`.

        >>> read(path="a", order=1)
        """

    read.__module__ = "negfbench"
    assert unnamed_parameters(read) == ["path"]


@pytest.mark.parametrize("name", [*PUBLIC, "negfbench.toolkit.simd"])
@pytest.mark.slow
def test_each_function_has_an_example_that_runs(name):
    public = pkgutil.resolve_name(name)
    text = inspect.getdoc(public) or ""
    if type(public).__name__ == "_Intrinsic":
        assert f"simd.{public.__name__}(" in inspect.getmodule(public.__wrapped__).__doc__
    elif name.startswith("negfbench.tracking"):
        # These change the allocator of their process.
        Path("example.txt").write_text(f">>> import numpy as np, negfbench as nb\n\n{text}")
        done = python("-m", "doctest", "example.txt")
        assert ">>>" in text and done.returncode == 0, done.stdout
    elif is_function(public) or inspect.ismodule(public):
        if "pyscf" in name:
            pytest.importorskip("pyscf")
        if "native" in name and not shutil.which("cc"):
            pytest.skip("needs cc")
        example = doctest.DocTestParser().get_doctest(text, {"nb": nb, "np": np}, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed


def test_the_site_shows_each_public_name():
    pytest.importorskip("myst_nb")
    done = python("-m", "sphinx", "--quiet", ROOT / "docs", "site/html", ROOT / "docs/api.md")
    assert done.returncode == 0, done.stderr
    shown = re.findall(r'id="(negfbench[\w.]*)"', Path("site/html/api.html").read_text())
    assert not {*PUBLIC, "negfbench.Results.save"} - set(shown)


@needs("gfortran")
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_runs_in_a_fresh_kernel_and_shows_a_figure(path):
    pytest.importorskip("pyscf")
    notebook = runpy.run_path(ROOT / "tools/run_tutorials.py")["executed"](path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    shown = [output.get("text") or output["data"].get("text/html") for output in outputs]
    assert not re.search(r"Warning|FAILED|\b(wrong|crashed)\b", str(shown))
