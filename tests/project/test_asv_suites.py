"""The suites in benchmarks/, called as asv calls them. They change the allocator, so each gets its own process."""

import json
import re
from pathlib import Path

import negfbench as nb
from helpers import ROOT, commit_all, fake_plugin, python, write
from negfbench.harness.history.stored import read_history

PRELUDE = f"""
import os, sys, negfbench as nb
sys.path.append({str(ROOT)!r})
from benchmarks import kernels, propagation, verified_runs
from negfbench_harness.harness.history.chain import track

def outcome(call, *arguments):
    try:
        print("passed" if isinstance(call(*arguments), dict) else "skipped")
    except AssertionError:
        print("AssertionError")
"""


def printed(script, **options):
    done = python("-c", PRELUDE + script, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_asv_finds_no_benchmark_by_accident():
    script = """
from asv_runner.discovery import disc_benchmarks
for benchmark in disc_benchmarks(str(verified_runs.CONVERGED_ENDS.parent)):
    print(benchmark.version)
"""
    assert set(printed(script)) == {"1", "2"}


def test_a_wrong_propagator_fails_its_benchmark(tmp_path):
    source = """
        import negfbench as nb

        def evolve(problem):
            for _ in range(problem.steps):
                yield nb.Steps(rho=problem.rho0, correlation_energy=0.0)

        nb.register(nb.Propagator(name="still", evolve=evolve, takes_kernel=False, equations="gkba"))
    """
    fake_plugin(tmp_path / "site", "still", source)
    script = """
suite = propagation.Steady()
suite.params = (["g1g2", "still", "absent"], ["hubbard"])
times = suite.setup_cache()
for name in suite.params[0]:
    outcome(suite.track_relative, times, name, "hubbard")
"""
    assert printed(script, site=tmp_path / "site") == ["passed", "AssertionError", "skipped"]


def test_every_set_of_equations_has_its_converged_ends():
    script = """
for name in propagation.PROPAGATORS:
    print(all(verified_runs.converged_rho(name, case, verified_runs.SIZE) is not None for case in verified_runs.STEPS))
for name, (case, size, _) in verified_runs.HEAVY.items():
    print(verified_runs.converged_rho(name, case, size) is not None)
"""
    assert set(printed(script)) == {"True"}


def test_a_wrong_kernel_fails_its_benchmark():
    script = """
nb.register(nb.Kernel(name="off", factory=lambda interaction: lambda G, Gbar: G * Gbar))
for name, size in (("einsum", 8), ("off", 8), ("absent", 8), ("loop", 32)):
    outcome(kernels.Steady().track_relative, kernels.steady_times([name], ["general"], [size]), name, "general", size)
"""
    assert printed(script) == ["passed", "AssertionError", "skipped", "skipped"]


def test_the_steady_series_has_a_sample_per_process():
    script = """
times = kernels.steady_times(["einsum", "absent"], ["diagonal"], [2])
print(len(kernels.Steady().track_relative(times, "einsum", "diagonal", 2)["samples"]))
print(kernels.Steady().track_relative(times, "absent", "diagonal", 2))
print(len(track(verified_runs.runs(["exact"], ["hubbard"]))["exact", "hubbard"].relative()["samples"]) >= 3)
"""
    assert printed(script) == ["7", "nan", "True"]


def test_gf2_is_timed_only_with_the_published_energy():
    script = """
from benchmarks import states
suite = states.GF2()
suite.params = (["gemm", "absent"], ["hydrogen"], [10])
states.PUBLISHED_ENERGY = (-5.371, 5e-5)
outcome(suite.track_relative, cells := suite.setup_cache(), "gemm", "hydrogen", 10)
print("energy is -5.37113" in cells["gemm", "hydrogen", 10].entry.detail)
print(suite.track_relative(cells, "absent", "hydrogen", 10))
"""
    assert printed(script) == ["AssertionError", "True", "nan"]


def test_the_diagrams_have_a_time_and_an_error():
    script = """
verified_runs.DIAGRAM_SIZE = 4
times = track(verified_runs.diagram_runs("g1g2", ["dsl", "absent"], ["hubbard"]))
suite = propagation.Diagrams()
print(1e-4 < suite.track_error(times, "dsl", "hubbard") < 0.1, suite.track_relative(times, "absent", "hubbard"))
"""
    assert printed(script) == ["True", "nan"]


def test_the_plugins_of_the_working_tree_are_found_with_their_benchmarks():
    script = """
from benchmarks import operations
print(*kernels.KERNELS, *propagation.PROPAGATORS)
print(*operations.Benchmark_fock.params[0], *operations.Benchmark_collision.params[0])
"""
    sigma = [name for name in sorted(nb.kernels()) if name not in ("sparse", "stochastic")]
    others = [*sorted(nb.propagators()), *sorted(nb.kernels("fock")), *sorted(nb.kernels("collision"))]
    # These are listed even where they lack a compiler or their library.
    optional, found = {"cpp", "cupy", "jax", "torch"}, printed(script)
    assert found == sorted({*sigma, *optional}) + others


def test_a_bundled_benchmark_has_a_sample_per_process():
    script = """
from negfbench_harness.suites.series import operation_classes
from negfbench_harness.harness.history.listing import Declared
names = {"fock": ["packed", "absent"], "gone": ["a"]}
declared = Declared(names, dict.fromkeys(names, []), dict.fromkeys(names, [8]), [], [], {})
fock, gone = (each() for each in operation_classes(declared).values())
print(len(fock.track_relative(fock.setup_cache(), "packed", "fock", 8)["samples"]))
print(fock.track_relative(".", "absent", "fock", 8), gone.track_relative(".", "a", "gone", 8))
"""
    assert printed(script) == ["7", "nan", "nan"]


def test_asv_runs_a_benchmark_file_and_fails_a_wrong_kernel(cli):
    hartree = (ROOT / "examples/hartree.py").read_text().replace("(8, 16, 32)", "(8,)")
    write("hartree.py", hartree + "nb.register(lambda v, rho: matvec(v, rho).T, name='bad', benchmark='hartree')")
    write("benchmarks/__init__.py", "")
    write(
        "benchmarks/mine.py",
        re.search(r"```py\n(.*?asv_suites.*?)```", (ROOT / "docs/own-operations.md").read_text(), re.S)[1],
    )
    write(
        "asv.conf.json",
        json.dumps({"version": 1, "project": "x", "repo": ".", "environment_type": "existing", "branches": ["HEAD"]}),
    )
    commit_all(".")
    home = {"env": {"HOME": str(Path.cwd())}}
    assert python("-m", "asv", "machine", "--yes", **home).returncode == 0
    run = ("run", "--python=same", "--set-commit-hash=HEAD", "--bench=track_relative", "--show-stderr")
    done = python("-m", "asv", *run, **home)
    assert done.returncode == 2 and "bad, hartree, 8: wrong" in done.stdout, done.stdout
    points = {curve.plugin: points[0] for curve, points in read_history(Path("results")).items()}
    assert points["bad"].failed and points["matvec"].value > 0
    assert (
        cli("report", "--asv", "results")[0] == 0
        and "benchmarks: hartree, N = 8" in Path("negfbench-history.html").read_text()
    )


def test_a_cell_depends_on_the_plugins_that_it_calls_and_on_no_other():
    script = f"""
from pathlib import Path
from negfbench_harness.harness.timing.conditions import Conditions
from negfbench_harness.harness.history.code import parts_that_run
from negfbench_harness.harness.history.listing import homes_in
series, root = verified_runs.runs(["gkba"], ["hubbard"]), Path({str(ROOT)!r})
with Conditions() as conditions:
    sides = [series.candidate(("gkba",), None)]
    print(*parts_that_run(series.workload(("gkba", "hubbard"), sides, conditions), conditions.core, root))
print(homes_in(root)["kernel cpp"])
"""
    parts = set(printed(script)) - {"plugins/cases"}
    assert {part for part in parts if part.startswith("plugins")} == {"plugins/gkba", "plugins/gemm", "plugins/cpp"}
    assert "negfbench/physics/run" in parts and "negfbench/cli" not in parts
