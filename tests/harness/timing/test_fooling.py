"""Kernels that would fool a plain timing loop. No test depends on a speed: they count calls, or they sleep."""

import functools
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import negfbench as nb
from helpers import cell, needs, negfbench, outcomes, python, register_like_einsum, results_of, tutorial, write
from negfbench.harness.candidates import provenance as machine
from negfbench.harness.timing.runner import Cost, Forecast
from negfbench.harness.timing.turns import Turn, burst_factor
from negfbench.harness.workers.worker import Worker

C, FORTRAN = tutorial("c"), tutorial("fortran")
ONE = {"interactions": ["general"], "sizes": [3], "batches": [1], "processes": 1}


def remembering(function, log):
    """It notes each call on arguments that it has seen, but for the few that verify it."""
    seen = {}

    def remembered(*arrays):
        key = b"".join(np.asarray(each).tobytes() for each in arrays)
        with open(log, "a") as file:
            file.write("hit " if key in seen else "new ")
        return seen.setdefault(key, function(*arrays))

    return remembered


def test_no_timed_call_gets_inputs_that_it_has_seen(tmp_path):
    kernel = nb.Kernel(name="k", factory=lambda v: remembering(nb.self_energy(v, "einsum"), tmp_path / "sigma"))
    assert nb.measure(kernel, **ONE).cells[0].ok
    calls = Path("sigma").read_text().split()
    assert (calls.count("hit"), len(calls) > 20) == (0, True)


def test_a_kernel_that_keeps_its_first_result_is_wrong():
    def stale(function):
        kept = []
        return lambda *arrays: kept[0] if kept else kept.append(function(*arrays)) or kept[0]

    product = nb.Benchmark(name="p", inputs=lambda n, rng: rng.normal(size=n), reference=np.cumsum, sizes=[3])
    of_sigma = nb.measure(nb.Kernel(name="k", factory=lambda v: stale(nb.self_energy(v, "einsum"))), **ONE)
    of_product = nb.measure(nb.Kernel(name="k", factory=lambda: stale(np.cumsum)), benchmark=product, processes=1)
    assert [each.cells[0].status for each in (of_sigma, of_product)] == ["wrong", "wrong"]


def test_a_kernel_that_remembers_has_the_time_of_its_work():
    """The draws are whole numbers, and differ in length."""

    def factory():
        slow = functools.cache(lambda key: time.sleep(0.002) or np.cumsum(key))
        return lambda whole: slow(tuple(whole))

    def inputs(size, rng):
        return (rng.integers(10**9, size=size + rng.integers(9)),)

    counts = nb.Benchmark(name="c", inputs=inputs, reference=np.cumsum, sizes=[4])
    (cached,) = nb.measure([nb.Kernel(name="k", factory=factory)], benchmark=counts, processes=1).cells
    assert cached.ok and cached.seconds > 0.0015


def test_grids_and_whole_numbers_reach_timed_calls_unchanged():
    def strict(grid, filled, x):
        assert (grid[0], grid[-1]) == (0.1, 0.7) and set(filled) <= {0.0, 1.0}
        return [grid * x, filled.sum()]

    def inputs(size, rng):
        return np.array([0.1, *rng.random(size - 2), 0.7]), rng.integers(2, size=size) * 1.0, rng.random(size)

    benchmark = nb.Benchmark(name="strict", inputs=inputs, reference=strict, sizes=[6])
    assert nb.measure(strict, benchmark=benchmark, processes=1).cells[0].ok


def turns_of(calls, per_loop, loops=5):
    grouped = np.reshape(calls, (-1, loops, per_loop))
    return [Turn(each.mean(axis=1).min(), each.ravel()) for each in grouped]


@pytest.mark.parametrize("per_loop", [1, 6, 120])
def test_bursts_are_counted_once_however_they_fall_into_loops(per_loop):
    calls = np.where(np.arange(3000) % 20 == 7, 21.0, 1.0)
    turns = turns_of(calls, per_loop)
    assert burst_factor(turns) * np.median([turn.seconds for turn in turns]) == pytest.approx(2, rel=0.02)


def test_a_neighbour_a_stall_and_interrupts_are_no_bursts():
    rng = np.random.default_rng(0)
    calls = np.repeat(rng.choice([1.0, 1.9], 300), 10) * (1 + 5 * (rng.random(3000) < 0.005))
    calls[[100, 140]] = 2000
    assert burst_factor(turns_of(calls, 6)) == 1


def test_a_resumed_sweep_keeps_the_bursts_that_it_had_seen():
    results = nb.measure("einsum", **ONE)
    results.update([replace(results.cells[0], bursts=20.0)])
    results.save("r.json")
    (resumed,) = nb.measure("einsum", **ONE | {"processes": 2}, out="r.json", resume=True).cells
    assert (resumed.processes, resumed.bursts) == (2, 20.0)


def test_versus_counts_what_comes_now_and_then():
    def factory(interaction, nap=0.0):
        sigma, calls = nb.self_energy(interaction, "einsum"), iter(range(10**9))
        return lambda G, Gbar: time.sleep(nap if next(calls) % 25 == 24 else 1e-4) or sigma(G, Gbar)

    nb.register(nb.Kernel(name="k", factory=factory, options={"nap": 1e-4}))
    (result,) = nb.versus("k", "k:nap=0.03", ["diagonal"], [3], batches=[1], seconds=1)
    assert result.ratio > 1.5


def test_compiling_for_each_shape_is_not_taken_for_the_call():
    """Each new shape puts the worker's clock forward by 300 s, which no load on the machine comes near."""
    text = """
        import time, negfbench as nb
        shapes, clock = set(), time.perf_counter
        def factory(interaction):
            time.perf_counter = lambda: clock() + 300 * len(shapes)
            sigma = nb.self_energy(interaction, "einsum")
            return lambda G, Gbar: shapes.add(G.shape) or sigma(G, Gbar)
    """
    (found,) = nb.measure(write("k.py", text), ["general"], [12], batches=[1], processes=1, budget=1000).cells
    assert found.ok and found.seconds < 20 and found.setup_seconds < 20 and found.compile_seconds > 280


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_pool_of_threads_is_held_to_the_cores_that_were_asked_for(tmp_path):
    def factory(interaction):
        from concurrent.futures import ThreadPoolExecutor

        sigma, pool = nb.self_energy(interaction, "einsum"), ThreadPoolExecutor(3)

        def work(_):
            np.sin(np.ones(50_000))
            return len(os.sched_getaffinity(0))

        def pooled(G, Gbar):
            with open(tmp_path / "cores", "a") as file:
                print(*set(pool.map(work, range(3))), file=file)
            return sigma(G, Gbar)

        return pooled

    (found,) = nb.measure(nb.Kernel(name="pooled", factory=factory), **ONE).cells
    assert found.ok, found.detail
    assert "1" in Path("cores").read_text().splitlines()


def test_a_leak_is_noted_and_a_buffer_is_not():
    lost = []
    register_like_einsum("leaky", lambda result: lost.append(np.ones(2**13)) or result)
    results = nb.measure(["leaky", "einsum", "gemm"], **ONE)
    assert [each.leaked_bytes for each in results.cells] == [pytest.approx(2**16, rel=0.1), 0, 0]
    assert "of memory in each call" in results._repr_html_()


def test_a_time_far_past_the_limit_is_doubted():
    pages = [results_of(cell("k", 8, 1.0, limit_seconds=limit))._repr_html_() for limit in (1.1, 30.0)]
    assert ["of the machine" in page for page in pages] == [False, True]


@pytest.mark.parametrize(
    ("flags", "target", "narrow"),
    [
        ("avx2 avx512f avx512vl", "Haswell", True),
        ("avx2", "Haswell", False),
        ("avx2", "Nehalem", True),
        ("", "armv8", False),
    ],
)
def test_a_blas_that_is_narrower_than_the_processor_is_noted(flags, target, narrow, monkeypatch):
    pool = {"user_api": "blas", "internal_api": "openblas", "architecture": target, "filepath": "numpy"}
    monkeypatch.setattr(machine, "threadpool_info", lambda: [pool])
    monkeypatch.setattr(machine, "_cpu_fact", lambda name: flags)
    results = results_of(cell("k", 8, 1.0))
    results.machine = machine.describe_machine()
    assert ("narrower code" in repr(results)) == narrow


@pytest.mark.parametrize(
    ("once", "slip"), [(True, "keep the first one's v"), (False, "changes its results on the first")]
)
def test_state_that_outlives_an_interaction_fails_the_checks(once, slip):
    kept = {}

    def factory(interaction):
        if not (once and interaction.size in kept):
            kept[interaction.size] = nb.self_energy(interaction, "einsum")
        return lambda G, Gbar: kept[interaction.size](G, Gbar)

    (failure,) = [
        f for f in nb.check(nb.Kernel(name="k", factory=factory, kinds="symmetric")).failures if "purity" in f.check
    ]
    assert slip in failure.detail


def stopping(after):
    counted = "  integer, save :: calls = 0\n  calls = calls + 1\n  print *, calls\n"
    counted += f"  if (calls > {after}) stop\n  sigma = 0"
    return write("stop.f90", FORTRAN.replace("  sigma = 0", counted))


@needs("gfortran")
def test_a_stop_fails_its_test_and_the_others_still_run():
    test = f"import pytest\n@pytest.mark.negfbench({stopping(0)!r})\ndef test(negfbench_check): negfbench_check()\n"
    write("test_it.py", test + "def test_later(): pass")
    done = python("-m", "pytest", "-q", "-k", "molecule or methane or later")
    assert (done.returncode, outcomes(done.stdout)) == (1, {"failed", "passed"})
    assert "FAILED test_it.py::test_later" not in done.stdout


@needs("gfortran")
def test_a_stop_fails_a_run_whose_steps_so_far_are_kept_and_prints_spoil_no_json():
    run = ("run", "hydrogen", "--size", 2, "--propagator", "gkba", "--kernel", stopping(3000), "--json")
    done = negfbench(*run, "--steps", 200, "--out", "r.h5")
    assert (done.returncode, "the kernel ./stop.f90 ended the process" in done.stderr) == (1, True)
    assert 10 < nb.load_run("r.h5").settings["steps_done"] < 200
    script = "import negfbench as nb; s = nb.cases()['hydrogen'].build(2); nb.propagate(s.system, s.rho0, 0.05, 200, "
    assert python("-c", script + "kernel='./stop.f90')").returncode == 1
    assert json.loads(negfbench(*run, "--steps", 2).stdout)["runs"]


def test_an_exit_in_python_fails_a_run_too(cli):
    register_like_einsum("quitter", lambda result: __import__("sys").exit(0))
    code, _, err = cli("run", "hubbard", "--size", 2, "--propagator", "gkba", "--kernel", "quitter")
    assert (code, "the kernel quitter ended the process" in err) == (1, True)


def test_an_exit_that_skips_the_handlers_fails_a_run_too():
    text = """
        import os, negfbench as nb
        def factory(interaction):
            sigma, calls = nb.self_energy(interaction, "einsum"), iter(range(10**9))
            return lambda G, Gbar: os._exit(0) if next(calls) > 100 else sigma(G, Gbar)
    """
    done = negfbench("run", "hubbard", "--size", 2, "--propagator", "gkba", "--kernel", write("quits.py", text))
    assert (done.returncode, "ended the process" in done.stderr) == (1, True)


@needs("gfortran")
def test_fortran_finds_its_modules_beside_it_and_sees_their_edits(monkeypatch):
    write("src/kinds.F90", "MODULE Kinds ! of numbers\n integer, parameter :: dp = kind(1d0)\nend module")
    using = FORTRAN.replace("  use iso_c_binding", "  use scale\n  use iso_c_binding").replace(
        "Gbar(s, r)", "one * Gbar(s, r)"
    )
    values = []
    for one in (1, 3):
        write("src/a_scale.f90", f"module scale\n use kinds\n real(dp), parameter :: one = {one}\nend module")
        values.append(nb.self_energy(nb.General([[[[1.0]]]]), write("src/k.f90", using))([[1]], [[1]]))
    assert values == [1, 3]
    monkeypatch.setenv("FFLAGS", "src/kinds.F90")
    assert nb.self_energy(nb.General([[[[1.0]]]]), "src/k.f90")([[1]], [[1]]) == 3
    with pytest.raises(nb.InputError, match="in the same folder"):
        nb.check(write("k.f90", using))


@needs("cc", "gfortran")
def test_other_endings_and_a_kernel_that_needs_aligned_arrays():
    fixed_form = """
          subroutine negfbench_sigma_diagonal(n, U, G, B, S) bind(C)
          integer, value :: n
          real(8) U(n)
          complex(8) G(n,n), B(n,n), S(n,n)
          S = spread(U,1,n) * spread(U,2,n) * G * G * transpose(B)
          end
    """
    Path("sigma.for").write_text(fixed_form.replace("\n    ", "\n"))
    in_python = write("SIGMA.PY", "def factory(v): return lambda G, Gbar: G")
    assert [nb.self_energy(nb.Diagonal([1.0]), each)([[1]], [[1]]) for each in ("sigma.for", in_python)] == [1, 1]
    guard = "if (((long)v | (long)G | (long)Gbar | (long)sigma) % 64) __builtin_trap(); int aligned;\n"
    guard += "EACH(i) EACH(j) {"
    assert (checks := nb.check(write("aligned.c", C.replace("EACH(i) EACH(j) {", guard)))).ok, checks


def test_a_compiler_that_only_complains_is_no_compiler(tmp_path):
    Path(write("bin/c++", "#!/bin/sh\necho no developer tools; exit 1")).chmod(0o755)
    listing = json.loads(negfbench("plugins", "--json", env={"PATH": str(tmp_path / "bin"), "CXX": ""}).stdout)
    assert ["no developer tools" in each["cause"] for each in listing["unavailable"] if each["plugin"] == "cpp"] == [
        True
    ]


def test_a_self_energy_that_is_wrong_once_in_a_hundred_calls_is_wrong():
    calls = iter(range(10**9))
    register_like_einsum("racy", lambda result: result * (1 + (next(calls) % 400 == 399)), kinds="diagonal")
    assert nb.measure("racy", ["diagonal"], [3], batches=[1], processes=1).cells[0].status == "wrong"
    assert any("another result" in each.detail for each in nb.check("racy").failures)


def test_one_slow_call_skips_no_cell():
    """The second call of all is held up for 300 s by the worker's clock."""
    text = """
        import itertools, time, negfbench as nb
        calls, clock, late = itertools.count(), time.perf_counter, []
        def factory(interaction):
            time.perf_counter = lambda: clock() + 300 * len(late)
            sigma = nb.self_energy(interaction, "einsum")
            return lambda G, Gbar: (next(calls) == SLOW and late.append(1)) or sigma(G, Gbar)
    """
    kernels = [write(f"k{slow}.py", text.replace("SLOW", str(slow))) for slow in (1, 2, 3)]
    assert [each.status for each in nb.measure(kernels, ["general"], [8], batches=[1], processes=1).cells] == ["ok"] * 3


def test_a_forecast_from_one_run_gives_way_to_the_run_before():
    forecast = Forecast()
    small, held_up, large = (Cost("runs", steps, (steps,)) for steps in (10, 20, 40))
    forecast.note(small, 1.0, is_one_call=True)
    forecast.note(held_up, 50.0, is_one_call=True)
    assert forecast.seconds(large) == 4.0
    forecast.note(held_up, 50.0, is_one_call=True)
    assert forecast.seconds(large) == 100.0


@needs("cc")
def test_the_wrapper_of_a_ready_library_compiles_nothing_in_a_call():
    subprocess.run(["cc", "-shared", "-fPIC", write("k.c", C), "-o", "k.so"], check=True)
    script = """
import negfbench as nb
from numba.core import event
sigma = nb.self_energy(nb.General([[[[1.0]]]]), "./k.so")
with event.install_recorder("numba:compiler_lock") as recorder:
    for _ in range(3):
        sigma([[1]], [[1]])
print(len(recorder.buffer))
"""
    assert python("-c", script).stdout.strip() == "0"


@pytest.mark.own_peak
def test_the_limit_rises_to_what_the_core_shows_beside_the_cells(monkeypatch):
    """A BLAS that is narrow, or was disturbed, is stood in for by a stated rate of 1000 flops a second."""
    slow = {"gemm_flops_per_second": 1e3, "memory_bytes_per_second": 1e11}
    monkeypatch.setattr("negfbench.harness.timing.sweep.measure_limits", lambda *_, **__: dict(slow))
    results = nb.measure("einsum", **ONE)
    assert results.limits["gemm_flops_per_second"] > 1e8 and results.rows()[0]["share_of_limit"] < 1


def test_the_precision_that_a_notebook_has_set_reaches_the_workers(monkeypatch):
    write("site/mpmath.py", "import types; mp = types.SimpleNamespace(prec=53)")
    monkeypatch.syspath_prepend("site")
    monkeypatch.setitem(sys.modules, "mpmath", SimpleNamespace(mp=SimpleNamespace(prec=200)))
    monkeypatch.setitem(sys.modules, "jax", SimpleNamespace(config=SimpleNamespace(values={"jax_enable_x64": True})))
    with Worker() as worker:
        assert worker.call(lambda: (os.environ["JAX_ENABLE_X64"], __import__("mpmath").mp.prec)) == ("True", 200)


def test_a_propagator_with_a_looser_tolerance_is_timed_with_its_error():
    results = nb.measure(propagators=["g1g2:tolerance=1e-6"], steps=10, sizes=3, processes=1)
    assert {run.status for run in results.runs} == {"ok"} and any(run.error for run in results.runs)
