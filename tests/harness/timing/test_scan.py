import csv
import json
import os
import time
from dataclasses import replace
from pathlib import Path

import pytest

import negfbench as nb
from helpers import cell, commit_all, needs, results_of, write
from negfbench.host.ranks import usable_cores

two_cores = pytest.mark.skipif(usable_cores() < 2, reason="it needs two cores")
ONE_CELL = ["--interactions", "diagonal", "--sizes", 4, "--batches", 1, "--processes", 1]

# It sleeps least with a block of 4 on two threads.
GRID = """
    import os, time
    import negfbench as nb

    @nb.register(kinds="diagonal", options={"block": 2})
    def mine(U, G, Gbar, block):
        time.sleep(0.004 * (1 + abs(block - 4)) / int(os.environ["OMP_NUM_THREADS"]))
        return U[:, None] * U * G * G * Gbar.T * (1 + (block == 5))
"""
IN_C = """
    #include <complex.h>
    #include <unistd.h>
    typedef double complex z;
    void negfbench_sigma_diagonal(int n, double *U, z *G, z *Gbar, z *sigma) {
        usleep(PAUSE * UNIT);
        for (int i = 0; i < n; i++) for (int j = 0; j < n; j++)
            sigma[i*n + j] = U[i] * U[j] * G[i*n + j] * G[i*n + j] * Gbar[j*n + i];
    }
"""


@two_cores
@pytest.mark.draws
def test_one_command_finds_the_best_of_a_grid_of_blocks_and_threads(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    scan = ["--scan", "block=2,4,8", "--threads", "1,2", "--csv", "r.csv", "--out", "r.json"]
    code, out, err = cli("bench", "--kernels", f"{write('mine.py', GRID)},einsum", *ONE_CELL, *scan)
    assert code == 0 and max(map(len, out.splitlines())) <= 80, err
    results = nb.load_results("r.json")
    assert results.best_settings()[0]["setting"] == {"block": 4, "threads": 2} and "block=4," in out
    with open("r.csv", newline="") as file:
        rows = {(row["block"], row["threads"]): row["kernel"] for row in csv.DictReader(file)}
    assert len(rows) == 8 and rows["8", "2"] == "./mine.py:block=8:threads=2" and rows["", "1"] == "einsum:threads=1"
    assert {"settings", "threads"} <= nb.figures(results).keys() and "Time against the setting" in Path(
        "r.html"
    ).read_text()
    # Resumed, it takes the same scan, and has nothing left to time.
    assert cli("bench", "--out", "r.json", "--resume")[0] == 0
    assert cli("bench", "--out", "r.json", "--resume", "--scan", "block=2,4")[0] == 0
    code, _, err = cli("bench", "--out", "r.json", "--resume", "--threads", 1)
    assert code == 2 and "it has scan = block and threads, not block" in err
    assert nb.load_results("r.json").cells == results.cells


def test_none_is_scanned_as_itself_and_a_tuple_is_refused():
    def mine(U, G, Gbar, cut):
        assert cut is None or cut == 0.5
        return U[:, None] * U * G * G * Gbar.T

    nb.register(mine, kinds="diagonal", options={"cut": None})
    results = nb.measure(["mine"], ["diagonal"], [4], batches=[1], processes=1, scan={"cut": [None, 0.5]})
    assert {row["cut"]: row["status"] for row in results.rows() if "mine" in row["kernel"]} == {None: "ok", 0.5: "ok"}
    with pytest.raises(nb.InputError, match="a scanned value is a number"):
        nb.measure(["mine"], scan={"cut": [(1, 2)]})


def test_a_scanned_tolerance_has_its_column_and_is_not_overridden_by_the_study_of_precision():
    rows = nb.measure(
        propagators=["g1g2"], steps=[4], sizes=[2], processes=1, scan={"tolerance": [1e-5, 1e-9]}
    ).run_rows()
    assert {(row["study"], row["option_tolerance"]) for row in rows} == {
        (study, tolerance) for study in ("steps", "size") for tolerance in (1e-5, 1e-9)
    }


def test_a_compilers_variable_that_fails_or_is_idle_is_named(cli):
    source = write("mine.c", "#define PAUSE 1\n#define UNIT 1\n" + IN_C)
    assert (
        "with CFLAGS=-Onope, " in cli("bench", "--kernels", f"./{source}", *ONE_CELL, "--scan", "CFLAGS=-O1,-Onope")[2]
    )
    assert "FC changes nothing" in cli("bench", "--kernels", f"./{source}:FC=gfortran", *ONE_CELL)[2]
    assert cli("bench", "--kernels", f"./{source}:CC=cc", *ONE_CELL)[0] == 0


def test_a_wrong_setting_is_named_and_cannot_win():
    results = nb.measure(
        [write("mine.py", GRID)], ["diagonal"], [4], batches=[1], processes=1, scan={"block": [5, 2, 2.0]}
    )
    assert [(row["block"], row["threads"], row["status"]) for row in results.rows()] == [(2, 1, "ok"), (5, 1, "wrong")]
    assert [each["setting"] for each in results.best_settings()] == [{"block": 2}]


@needs("cc")
def test_a_compilers_variable_is_scanned_on_top_of_the_users_own_flags(cli, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-DUNIT=1000")
    kernels = f"{write('mine.c', IN_C)},einsum"
    code, out, err = cli("bench", "--kernels", kernels, *ONE_CELL, "--scan", "CFLAGS=-DPAUSE=9,-DPAUSE=1 -O2", "--json")
    found = json.loads(out)
    assert code == 0 and os.environ["CFLAGS"] == "-DUNIT=1000", err
    assert [row["CFLAGS"] for row in found["rows"]] == [None, "-DPAUSE=1 -O2", "-DPAUSE=9"]
    assert found["rows"][-1]["seconds"] >= 0.009 and found["best"][0]["setting"] == {"CFLAGS": "-DPAUSE=1 -O2"}
    assert found["software"]["builds"]["./mine.c:CFLAGS=-DPAUSE=9"]["flags"].endswith("-DUNIT=1000 -DPAUSE=9")


@needs("cc")
def test_a_setting_can_be_named_in_versus_even_at_a_revision(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-DUNIT=1000")
    write("mine.c", IN_C)
    commit_all(".")
    sides = "./mine.c:CFLAGS=-DPAUSE=1@HEAD", "./mine.c:CFLAGS=-DPAUSE=9"
    (found,) = ratios = nb.versus(*sides, sizes=[4], batches=[1], seconds=0.1)
    assert found.new_seconds > 0.005 and found.ratio > 2 and not ratios.notes


@needs("cc")
def test_a_projects_own_build_gets_the_variable():
    write("pause.c", "int pause_in_ms(void) { return PAUSE; }")
    write("mine.c", "int pause_in_ms(void);\n" + IN_C.replace("PAUSE * UNIT", "1000 * pause_in_ms()"))
    write("negfbench.toml", 'version = 1\nbuild = "cc $CFLAGS -fPIC -c pause.c"\n[env]\nLDLIBS = "pause.o"')
    commit_all(".")
    scan = {"CFLAGS": ["-DPAUSE=12", "-DPAUSE=1"]}
    slow, fast = nb.measure(["./mine.c"], ["diagonal"], [4], batches=[1], processes=1, scan=scan).cells
    assert slow.seconds >= 0.012 > fast.seconds


@needs("c++")
def test_a_plugin_that_compiles_on_first_use_is_built_with_each_value():
    results = nb.measure(["cpp"], ["diagonal"], [4], batches=[1], processes=1, scan={"CXXFLAGS": ["-O0"]})
    assert results.cells[0].ok and results.software["builds"]["cpp:CXXFLAGS=-O0"]["flags"].endswith("-O0")
    with pytest.raises(nb.InputError, match="CFLAGS changes nothing that is compiled here"):
        nb.measure(["cpp"], ["diagonal"], [4], scan={"CFLAGS": ["-O0", "-O1"]})


def test_operations_and_propagators_are_scanned_too():
    nb.register(nb.Benchmark(name="same", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: x, sizes=[2]))
    nb.register(lambda x, pause: time.sleep(pause) or x, name="mine", benchmark="same", options={"pause": 0.0})
    (best,) = nb.measure(benchmark="same", scan={"pause": [0.01, 0]}, processes=1).best_settings()
    assert (best["plugin"], best["setting"]) == ("mine", {"pause": 0})
    runs = nb.measure(propagators=["g1g2"], steps=[5], sizes=[4], scan={"diagram": ["gw", "dsl"]}, processes=1)
    assert {row["diagram"] for row in runs.run_rows() if row["status"] == "ok"} == {"gw", "dsl"}


@two_cores
def test_the_limit_follows_a_settings_threads():
    one, two = nb.measure(["gemm"], ["general"], [12], batches=[1], processes=1, threads=[1, 2]).cells
    assert one.limit_seconds == pytest.approx(2 * two.limit_seconds)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--scan precison=single", "did you mean 'precision'"),
        ("--scan precision=half", "precision must be double or single"),
        ("--scan precision", "expected a name with its values"),
        ("--scan threads=1 --scan threads=2", "scanned twice"),
        ("--scan threads=1,2 --threads 2", "threads are given twice"),
        ("--scan threads=0", "threads must be a whole number of at least 1"),
        ("--scan threads=1,4096", "threads = 4096 is more than the"),
        ("--scan FFLAGS=-O1,-O2", "FFLAGS changes nothing that is compiled here"),
        ("--scan precision=a@b", "may hold no : or @"),
        (f"--scan threads={','.join(map(str, range(1, 66)))}", "past the limit of 64"),
        ("--kernels gemm:precision=single --scan precision=double", "sets precision, which is scanned too"),
        ("--kernels gemm:CFLAGS=-O1", "CFLAGS changes nothing that is compiled here"),
    ],
)
def test_a_slip_in_a_scan_is_refused_before_anything_is_timed(words, message, cli):
    code, _, err = cli("bench", "--kernels", "gemm", *ONE_CELL, *words.split())
    assert code == 2 and message in err and not list(Path().glob("*.json"))


def test_two_sweeps_of_one_machine_are_told_apart_by_their_threads(cli):
    results = results_of(cell("gemm", 4, 1e-3))
    for threads in (1, 2):
        replace(results, settings={"threads": threads}, machine={"host": "node"}).save(f"{threads}.json")
    assert "on node with 2 threads" in cli("report", "1.json", "2.json")[1]
    assert nb.load_results("2.json").rows()[0]["threads"] == 2
