"""`profile`, `versus --profile` and `asv profile`, with the real sampler."""

import json
import os
import pstats
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import commit_all, git, needs, negfbench, python, write
from negfbench.harness.profiling import sampler
from negfbench.harness.profiling.functions import functions_of, readable_stacks
from negfbench.harness.results.profiles import Frame, Profile

BENCHMARK = """
    import negfbench as nb

    def slow_draw(n, rng):
        sum(range(100_000))
        return (rng.random(n),)

    nb.register(nb.Benchmark(name="same", inputs=slow_draw, reference=lambda x: x, sizes=[4]))
"""
IN_PYTHON = """
    import numpy as np

    def factory():
        sum(range(3_000_000))
        return same

    def light(x):
        return sum([n for n in range(10_000)])

    def heavy(x):
        return np.hypot(np.arange({work}_000.0), 2).sum()

    def same(x):
        light(x), heavy(x)
        return x.copy()
"""
IN_FORTRAN = """
    module parts
    contains
      subroutine light(y)
        real(8) :: y
        do i = 1, 20000
          y = 3.9d0 * y * (1 - y)
        end do
      end subroutine
      subroutine heavy(y)
        real(8) :: y
        do i = 1, {work}00
          y = abs(sin(y + i))
        end do
      end subroutine
    end module
    subroutine negfbench_same(n, x, out) bind(C)
      use parts
      integer, value :: n
      real(8) :: x(n), out(n), y
      y = x(1); call light(y); call heavy(y)
      out = x + merge(1, 0, y > 2)
    end subroutine
"""
IN_C = """
    #include <math.h>
    static double light(double y) {{ for (int i = 0; i < 20000; i++) y = 3.9 * y * (1 - y); return y; }}
    static double heavy(double y) {{ for (int i = 0; i < {work}00; i++) y = fabs(sin(y + i)); return y; }}
    extern "C" void negfbench_same(int n, double *x, double *out) {{
        double y = heavy(light(x[0]));
        for (int i = 0; i < n; i++) out[i] = x[i] + (y > 2);
    }}
"""
SOURCES = {"py": IN_PYTHON, "f90": IN_FORTRAN, "c": IN_C.replace('extern "C" ', ""), "cpp": IN_C}


@needs("gfortran", "c++")
@pytest.mark.parametrize("ending", SOURCES)
def test_the_function_that_takes_the_time_is_named_and_nothing_outside_the_call(ending, cli):
    kernel = write(f"mine.{ending}", SOURCES[ending].format(work=400))
    code, out, err = cli("profile", kernel, "--benchmark", write("same.py", BENCHMARK), "--time", 1, "--json")
    assert code == 0, err
    found = json.loads(out)
    first, names = found["functions"][0], [each["name"] for each in found["functions"]]
    assert (first["name"], first["where"]) == ("heavy", f"mine.{ending}") and first["share"] > 0.5
    assert sum(each["share"] for each in found["functions"]) == pytest.approx(1)
    assert first["seconds"] == pytest.approx(first["share"] * found["seconds"])
    assert not {"factory", "slow_draw", "<listcomp>"} & set(names)
    page = Path("negfbench-profile.html").read_text()
    assert ">heavy</button>" in page and "http" not in page


@needs("gfortran")
@pytest.mark.parametrize("ending", ["py", "f90"])
def test_versus_names_the_function_that_an_edit_has_slowed(ending, cli):
    kernel, benchmark = write(f"mine.{ending}", SOURCES[ending].format(work=20)), write("same.py", BENCHMARK)
    commit_all(".")
    write(kernel, SOURCES[ending].format(work=300))
    code, out, _ = cli("versus", f"{kernel}@HEAD", kernel, "--benchmark", benchmark, "--profile", "--time", 1, "--json")
    found = json.loads(out)
    (workload,), first = found["workloads"], found["causes"][0]
    assert code == 1 and first["name"] == "heavy"
    assert first["change"] == pytest.approx(workload["new_seconds"] - workload["old_seconds"], rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "workload",
    ["gkba gkba --steps 20 --sizes 4", "einsum einsum --gf2 10 --sizes 2", "g1g2 g1g2 --diagrams gw --sizes 4"],
)
def test_versus_profiles_whole_runs_too(workload, cli):
    _, out, _ = cli("versus", *workload.split(), "--profile", "--time", 1, "--json")
    assert json.loads(out)["causes"]


def test_blas_and_numbas_functions_have_their_own_rows():
    (einsum,), (loops,) = (nb.profile(name, sizes=[20], seconds=1) for name in ("einsum", "numba"))
    assert einsum.workload == "general, single calls, N_b = 20"
    assert any(each.name.endswith(" (from general)") and each.where == "BLAS" for each in einsum.functions)
    assert (loops.functions[0].name, loops.functions[0].where) == ("_transform_first_index", "loops.py")


def test_a_propagator_is_profiled_without_the_harness():
    (found,) = nb.profile("g1g2", sizes=[4], steps=[200], seconds=1)
    assert found.workload == "hubbard, N_b = 4, 200 steps" and len(found.functions) > 3
    assert not {"read_probe", "read_yardstick"} & {frame.name for stack in found.stacks for frame in stack}


def test_a_wrong_kernel_gets_no_profile_and_the_page_spares_a_users_file(cli):
    write("mine.py", "def sigma(v, G, Gbar): return G")
    code, _, err = cli("profile", "./mine.py", "--sizes", 4)
    assert code == 1 and "wrong: ./mine.py on general" in err and not Path("negfbench-profile.html").exists()
    write("negfbench-profile.html", "my own")
    assert cli("profile", "einsum")[0] == 2 and Path("negfbench-profile.html").read_text() == "my own"


def test_without_a_sampler_it_says_how_to_get_one(cli, monkeypatch):
    monkeypatch.setattr(sampler, "PROGRAM", "no-such-spy")
    for command in (["profile", "einsum"], ["versus", "einsum", "gemm", "--profile"]):
        code, _, err = cli(*command)
        assert code == 2 and "pip install no-such-spy" in err and "--loop" in err


def test_a_sampler_that_may_not_run_says_why_and_leaves_the_verdict(cli, monkeypatch, tmp_path):
    write("bin/py-spy", "#!/bin/sh\necho 'Permission Denied: try sudo' >&2; exit 1")
    Path("bin/py-spy").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    code, _, err = cli("profile", "einsum", "--sizes", 4)
    assert code == 2 and "(Permission Denied: try sudo)" in err and "ptrace_scope" in err
    ratios = nb.versus("loop", "gemm", ["general"], [4], batches=[1], seconds=0.1, profile=True)
    assert ratios[0].verdict == "faster" and not ratios.causes and "cannot run here" in ratios.notes[-1]


def test_the_loop_shows_to_a_profiler_of_this_process():
    kernel, benchmark = write("mine.py", IN_PYTHON.format(work=20)), write("same.py", BENCHMARK)
    command = ["-m", "negfbench", "profile", kernel, "--benchmark", benchmark, "--loop", 1, "--json"]
    done = python("-m", "cProfile", "-o", "stats", *command, env={"PATH": ""})
    (workload,) = json.loads(done.stdout)["workloads"]
    calls = {name: entry[0] for (_, _, name), entry in pstats.Stats("stats").stats.items()}
    assert calls["heavy"] >= workload["calls"] == calls["timed_call"] > 10 and not list(Path().glob("*.html"))


def test_the_profiler_of_asv_gets_the_kernels_calls():
    script = """
import cProfile, pickle
from negfbench.tracking import steady_times
time = pickle.loads(pickle.dumps(steady_times(["einsum"], ["general"], [4])))["einsum", "general", 4]
cProfile.runctx("time.relative()", {"time": time}, {}, "stats")
"""
    assert python("-c", script).returncode == 0
    calls = {name: entry[0] for (_, _, name), entry in pstats.Stats("stats").stats.items()}
    assert calls["general"] > 10


def test_a_history_names_the_cause_of_each_regression_and_keeps_it():
    write("negfbench.toml", 'version = 1\nbenchmark = "same.py"\nkernels = ["mine.py"]')
    write("same.py", BENCHMARK), write("mine.py", IN_PYTHON.format(work=20))
    commit_all(".")
    write("mine.py", IN_PYTHON.format(work=300))
    git(".", "commit", "-am", "A | *slow* <b>edit</b>")
    out = negfbench("history", "HEAD~1..HEAD", "--markdown").stdout
    assert r"A \| \*slow\* \<b\>edit\</b\>" in out and "| **SLOWER** | heavy +" in out
    assert "The functions whose time per call changed most" in Path("negfbench-history.html").read_text()
    (step,) = json.loads(negfbench("report", "--asv", ".asv/results", "--json").stdout)["regressions"]
    assert step["causes"][0]["name"] == "heavy" and step["causes"][0]["change"] > 0
    command = ["profile", "operations.same.track_relative.*mine.*", "HEAD", "--output", Path("stats").absolute()]
    done = python("-m", "asv", *command, "--force", cwd=".asv/negfbench")
    assert "heavy" in [name for _, _, name in pstats.Stats("stats").stats], done.stdout


def stacks_of(*lines):
    return sampler.timed_stacks("\n".join(f"serve (w.py);timed_call (stopwatch.py);{line}" for line in lines))


def test_a_sample_counts_for_the_innermost_function_that_a_user_can_tune():
    numpy = Path(np.__file__).parent
    stacks = stacks_of(
        "__linalg_MOD_check_finite (/x/libkb.so);cabs (/lib/libm.so.6);hypot (/lib/libm.so.6) 40",
        "__born_MOD_sigma._omp_fn.0 (/x/libkb.so);mm_ (/x/libkb.so);zgemm_ (/libblas.so.3);0x7f (/libblas.so.3) 30",
        f"Solver.step.<locals>.rate ({__file__});tensordot ({numpy}/_core/numeric.py);memcpy (/lib/libc.so.6) 20",
        "f<int>(double (*)(int)) (/x/a;b (copy)/k.cpp) 6",
        f"sort ({numpy}/_core/fromnumeric.py) 4",
    )
    stacks += sampler.timed_stacks("serve (w.py);refresh (stopwatch.py) 1000")
    assert [(each.name, each.share, each.within) for each in functions_of(stacks, 1.0)] == [
        ("check_finite", 0.4, "100% in cabs (libm)"),
        ("zgemm (from mm)", 0.3, ""),
        ("rate", 0.2, "100% in tensordot (numpy)"),
        ("f<int>(double (*)(int))", 0.06, ""),
        ("sort", 0.04, ""),
    ]


def test_a_users_folder_that_is_named_after_a_library_is_still_theirs():
    file = Path(write("jax/kernel.py", "")).absolute()
    assert functions_of(stacks_of(f"outer ({__file__});inner ({file}) 1"), 1.0)[0].name == "inner"


def test_names_stay_text_in_the_flame_graph():
    stacks = readable_stacks(Counter({(Frame('<img src="x">', "k.cpp"),): 1}))
    drawn = Profile(workload="", seconds=1, samples=1, functions=[], stacks=stacks).flame_graph().html()
    assert "<img" not in drawn and "&lt;img src=&quot;x&quot;&gt;" in drawn


@needs("cc")
def test_the_names_of_a_library_that_the_sampler_misreads_are_left_out():
    write("k.c", 'int near(void) { return 1; } __attribute__((section(".far"))) int far(void) { return 2; }')
    for name, more in (("plain.so", []), ("split.so", ["-Wl,--section-start=.far=0x900000"])):
        subprocess.run(["cc", "-shared", "-fPIC", "k.c", "-o", name, *more], check=True)
    stacks = stacks_of(
        *(f"near ({Path(name).absolute()}) {count}" for name, count in (("plain.so", 2), ("split.so", 1)))
    )
    assert [each.name for each in functions_of(stacks, 1.0)] == ["near", "unnamed code in split.so"]
