import ast
import importlib.util
import re
from graphlib import TopologicalSorter

import negfbench as nb
from helpers import ROOT, python, write

LAYERS = [
    *("errors", "display", "arguments", "host", "model", "registry"),
    *("harness.results", "harness.workers", "harness.candidates", "harness.timing", "harness.profiling"),
    *("harness.history", "harness.page"),
    *("toolkit", "physics.inputs", "physics.sigma", "physics.propagators", "physics.trajectory", "physics.spectra"),
    *("physics.run", "physics.checks", "suites", "api", "tracking", "cli"),
]
PHYSICS = ("model", "toolkit", "physics", "suites")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("negfbench/**/*.py")
}
ENGINE = [name for name in MODULES if name.startswith("negfbench.harness")]


def imports(path, for_types=True):
    """(module, name) for every import, with relative ones resolved."""
    package, tree = ".".join(path.relative_to(ROOT).parts[:-1]), ast.parse(path.read_text())
    for node in tree.body:
        if not for_types and isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ((module, alias.name) for alias in node.names)


def own_imports(name, for_types=True):
    found = [f"{m}.{n}" if f"{m}.{n}" in MODULES else m for m, n in imports(MODULES[name], for_types)]
    return {module for module in found if module in MODULES}


def test_core_imports_point_one_way():
    def layer(name):
        (found,) = [index for index, each in enumerate(LAYERS) if f"{name}.".startswith(f"negfbench.{each}.")]
        return found

    for name in MODULES.keys() - {"negfbench", "negfbench.__main__", "negfbench.harness", "negfbench.physics"}:
        for module in own_imports(name):
            assert layer(module) <= layer(name), f"{name} imports {module}"


def test_nothing_of_the_core_is_imported_by_a_name_that_these_tests_cannot_see():
    """But for the package that is being timed, its registry, and array libraries."""
    hidden = {
        name
        for name, path in MODULES.items()
        if re.search(r"pkgutil|import_module\((?!.(torch|mpm))", path.read_text())
    }
    assert hidden == {
        "negfbench.host.devices",
        "negfbench.registry.loading",
        "negfbench.harness.candidates.finding",
        "negfbench.harness.workers.launching",
    }


def test_no_imports_run_in_a_circle():
    """Those within functions, and those for types, count too."""
    order = list(TopologicalSorter({name: own_imports(name) for name in MODULES}).static_order())
    assert order.index("negfbench.harness.timing.sweep") < order.index("negfbench.api")


def test_the_engine_imports_no_physics_even_by_way_of_other_modules():
    reached, waiting = set(), list(ENGINE)
    while waiting:
        name = waiting.pop()
        for module in own_imports(name, for_types=False) - reached:
            assert module.split(".")[1] not in PHYSICS, f"{name} imports {module}"
            reached.add(module)
            waiting.append(module)
    assert {"negfbench.registry.loading", "negfbench.harness.timing.turns", "negfbench.harness.results.file"} <= reached


def test_the_engine_and_the_command_line_name_no_plugin():
    plugins = {*nb.kernels(), *nb.propagators(), *nb.cases(), *nb.benchmarks()}
    # These are libraries or plain words too, so only a whole string would name a plugin.
    plain = {"exact", "loop", "sparse", "stochastic", "extended", "propagation", "diagrams", "self-energy", "cpp"}
    # The engine has its own pairs, of processes.
    libraries = {"numba", "opt_einsum", "pairs", "torch", "jax", "cupy"}
    for name in [*ENGINE, *(name for name in MODULES if name.startswith("negfbench.cli"))]:
        source = MODULES[name].read_text()
        outside_examples = re.sub(r"(?m)^ *>>> .*(\n *[^ \n\"].*)*", "", source)
        assert not set(re.findall(r"[\w-]+", outside_examples)) & (plugins - plain - libraries), name
        strings = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
        # A language of `new-plugin`, and an attribute of the released `Results`.
        allowed = {"negfbench.cli.new_plugin": {"cpp"}, "negfbench.harness.results.file": {"diagrams"}}.get(name, set())
        assert strings & plain <= allowed, name


def test_plugins_import_only_public_names():
    modules = ("negfbench", "negfbench.toolkit", "negfbench.toolkit.simd", "negfbench.toolkit.matmul")
    public = {name: importlib.import_module(name).__all__ for name in modules}
    for path in ROOT.glob("plugins/*/negfbench_*/**/*.py"):
        for module, name in imports(path):
            if module.startswith("negfbench"):
                assert name in [None, *public[module]], f"{path} imports {name} from {module}"


def test_a_new_kind_of_work_with_its_own_cells_is_one_file():
    write(
        "naps.py",
        """
        from dataclasses import dataclass
        from negfbench.display import Table
        from negfbench.physics.sigma.kernels import SIGMA_KERNELS
        from negfbench.harness.timing.limits import _Operation
        from negfbench.harness.timing.suite import Choice, Plan, Suite
        from negfbench.harness.timing.suite import Workload
        from negfbench.harness.results.cells import Cell
        from negfbench.harness.results.section import SECTIONS, Section
        from negfbench.registry.loading import built_in_benchmarks
        import negfbench as nb, numpy as np

        @dataclass(frozen=True, kw_only=True)
        class Nap(Cell):
            length: int
            candidate, series_title, extent = "sleeper", "naps", property(lambda self: self.length)

        class Naps(Workload):
            def __init__(self, runner, length):
                self.blanks, self.limit = {runner: Nap(length=length, status="ok")}, 1
            call = lambda self, runner: _Operation(np.add, (self.blanks[runner].length,))
            fields = lambda *_: {}

        class NapSuite(Suite):
            checks = lambda *_: []
            is_implied = lambda self, choices: "naps" in choices
            def plan(self, request):
                first = self.candidates()[0]
                workloads = lambda conditions: [[Naps(conditions.runner(first), n)] for n in request.choices["naps"]]
                return Plan(candidates=[], workloads=workloads)

        class NapSection(Section):
            name = key = "naps"
            cell = Nap
            findings = lambda self, cells: [Table("Naps taken", ["length"], [[str(each.length)] for each in cells])]

        SECTIONS.append(NapSection())
        choices = [Choice("naps", int, "N", "their lengths")]
        built_in_benchmarks.append(NapSuite(name="naps", role=SIGMA_KERNELS, choices=choices))
        """,
    )
    script = """
import negfbench as nb, negfbench.cli, naps
assert negfbench.cli.main("bench --benchmark naps --naps 7 --processes 1 --out r.json".split()) == 0
assert [cell.length for cell in nb.load_results("r.json").timings()] == [7]
assert len(nb.compare("r.json", "r.json")) == 1 and "Naps taken" in open("r.html").read()
"""
    done = python("-c", script)
    assert "Naps taken" in done.stdout and done.returncode == 0, done.stderr
