import ast
import importlib.util

import pytest

import negfbench as nb
from helpers import ROOT

LAYERS = [
    "errors",
    "display",
    "host",
    "model",
    "registry",
    "toolkit",
    "inputs",
    "timing",
    "evaluating",
    "propagating",
    "storing",
    "measuring",
    "reporting",
    "cli",
]


def imports(path):
    """(module, name) for every import, with relative ones resolved."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((module, alias.name) for alias in node.names)


def test_core_imports_point_one_way():
    for path in ROOT.glob("negfbench/*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for module, _ in imports(path):
            if module.startswith("negfbench"):
                assert LAYERS.index(module.split(".")[1]) <= own, f"{path} imports {module}"


def test_plugins_import_only_public_names():
    modules = ("negfbench", "negfbench.toolkit", "negfbench.toolkit.simd", "negfbench.toolkit.matmul")
    public = {name: importlib.import_module(name).__all__ for name in modules}
    for path in ROOT.glob("plugins/*/negfbench_*/**/*.py"):
        for module, name in imports(path):
            if module.startswith("negfbench"):
                assert name in [None, *public[module]], f"{path} imports {name} from {module}"


@pytest.mark.parametrize(
    ("record", "installed"), [("Kernel", set(nb.kernels())), ("Propagator", set(nb.propagators()))]
)
def test_asv_finds_the_plugins_of_the_working_tree(record, installed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.working_tree import declared_names
    from negfbench.registry.loading import registry

    bundled = {name for name in installed if registry().origins[record.lower(), name].endswith("bundled")}
    assert bundled <= set(declared_names(record)) <= set(installed)
