import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import negfbench as nb
from negfbench.suites import paper


@pytest.mark.parametrize(
    "line",
    [
        "",
        "bench --sizes 8,x",
        "bench --kernels nope",
        "bench --threads 0",
        "bench --fit 8",
        "run nope",
        "run hubbard --dt -1",
        "run hubbard --out .",
        "run methane --size 25",
        "report missing.json",
        "compare a b",
        "report",
        "versus gemm nope",
        "versus gemm g1g2",
        "versus gemm@no-such-revision gemm",
        "versus gemm einsum --precision 0",
        "versus gemm einsum --steps 5",
        "check --kernels nope",
        "new-plugin ../x",
        "new-plugin opt-einsum",
    ],
)
def test_bad_input_is_one_line_and_exit_2(cli, line, tmp_path):
    code, out, err = cli(*line.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.draws
def test_run_writes_hdf5_and_a_plot(cli):
    code, out, err = cli("run", "methane", "--steps", 8, "--size", 6, "--propagator", "gkba", "--out", "new/m.h5")
    assert (code, err) == (0, "")
    assert "energy drift" in out
    assert Path("new/m.png").stat().st_size > 10000
    setup = nb.cases()["methane"].build(6)
    expected = nb.propagate(setup.system, setup.rho0, 0.05, 8)
    with h5py.File("new/m.h5") as file:
        for name in ("times", "rho", "energy", "correlation_energy"):
            np.testing.assert_allclose(file[name], getattr(expected, name), atol=1e-12)
        assert file.attrs["format_version"] == 4
        assert json.loads(file.attrs["settings"])["kernel"] == "gemm"
        assert json.loads(file.attrs["versions"])["numpy"] == np.__version__


def test_a_result_is_never_overwritten_unasked(cli):
    for _ in range(2):
        assert cli("run", "hubbard", "--steps", 2)[0] == 0
    assert Path("hubbard-2.h5").exists()
    assert cli("run", "hubbard", "--steps", 3, "--out", "hubbard.h5")[0] == 2
    assert len(nb.load_run("hubbard.h5").times) == 3
    assert cli("run", "hubbard", "--steps", 3, "--out", "hubbard.h5", "--force")[0] == 0
    assert len(nb.load_run("hubbard.h5").times) == 4


@pytest.mark.draws
def test_bench_prints_and_saves(cli):
    sweep = ("--kernels", "einsum,gemm", "--interactions", "general", "--sizes", "3,5", "--batches", 1)
    code, out, _ = cli("bench", *sweep, "--processes", 1, "--out", "b.json", "--csv", "b.csv")
    assert code == 0
    assert "is fastest on" in out.splitlines()[0]
    assert out.endswith("The full report is b.html\n")
    assert "exponent" not in out
    code, out, _ = cli("bench", "--resume", "--out", "b.json", "--verbose")
    assert all(word in out for word in ("vs einsum", "exponent", "GFLOP/s"))
    assert [cell.status for cell in nb.load_results("b.json").cells] == ["ok"] * 4
    assert len(Path("b.csv").read_text().splitlines()) == 5
    assert Path("b.png").exists()


@pytest.mark.draws
def test_paper(cli, monkeypatch):
    monkeypatch.setattr(paper, "SCALING_SIZES", (6, 14, 15, 16))
    code, out, _ = cli("paper", "--shorten", 0.02, "--out", "figures")
    assert code == 0
    assert all(text in out for text in ("1.08", "1.66", "1.15", "4.34 ± 0.17", "other hardware", "Shortened", "plain"))
    assert len(list(Path("figures").iterdir())) == 6
