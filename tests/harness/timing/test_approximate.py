import csv
import json
import time
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import asv_history, cell, results_of
from negfbench.harness.results.rankings import trade_offs
from negfbench.registry.loading import registry

CELLS = [
    cell("einsum", 8, 4.0),
    cell("gemm", 8, 2.0),
    cell("fine", 8, 1.0, approximate=True, error=1e-6),
    cell("beaten", 8, 1.5, approximate=True, error=1e-4),
    cell("coarse", 8, 0.5, approximate=True, error=1e-2),
    cell("useless", 8, 0.1, approximate=True, error=3.0),
    cell("slow", 8, 3.0, approximate=True, error=1e-9),
]


def test_approximate_kernels_get_no_rank_among_the_exact():
    results = results_of(*CELLS)
    assert {row["kernel"]: row["rank"] for row in results.rows() if row["rank"]} == {"gemm": 1, "einsum": 2}
    assert "gemm is the fastest exact kernel" in str(results)


def test_the_best_choices_are_those_that_nothing_beats():
    (ranked,) = results_of(*CELLS).rankings().values()
    assert {each.cell.kernel: each.gain for each in trade_offs(ranked) if each.best} == {"fine": 2, "coarse": 4}


@pytest.mark.draws
def test_a_sweep_over_a_case_shows_and_stores_the_errors(cli):
    kernels = "gemm,gemm:all,sparse:threshold=1e-2"
    sweep = ["--interactions", "hydrogen", "--sizes", 20, "--batches", 1, "--processes", 1]
    code, out, _ = cli("bench", "--kernels", kernels, *sweep, "--out", "r.json", "--csv", "r.csv")
    exact, single, sparse = sorted(json.loads(Path("r.json").read_text())["cells"], key=lambda each: each["error"])
    assert code == 0 and (exact["approximate"], exact["options"]) == (False, {"precision": "double"})
    assert 1e-8 < single["error"] < 1e-5 and 1e-3 < sparse["error"] < 0.03 and sparse["options"] == {"threshold": 0.01}
    assert all(f"{sparse['error']:.1e}" in text for text in (out, Path("r.html").read_text()))
    assert Path("r-errors.png").exists()
    assert f"(error {sparse['error']:.0e})" in cli("compare", "r.json", "r.json")[1]
    with open("r.csv") as file:
        assert sorted(row["rank"] for row in csv.DictReader(file)) == ["", "", "1"]


@pytest.mark.parametrize(
    ("name", "winner"), [("auto", "slow"), ("auto:error=1e-5", "slow"), ("auto:error=1e-2", "off")]
)
def test_auto_is_exact_unless_it_is_given_an_error(name, winner):
    def exact(interaction):
        return lambda G, Gbar: np.outer(interaction.U, interaction.U) * G * G * Gbar.mT

    def slow(interaction):
        return lambda G, Gbar: time.sleep(0.02) or exact(interaction)(G, Gbar)

    def off(interaction):
        return lambda G, Gbar: 1.001 * exact(interaction)(G, Gbar)

    registry().records["kernel"].clear()
    nb.register(nb.Kernel(name="slow", factory=slow))
    nb.register(nb.Kernel(name="off", factory=off, tolerance=0.1))
    assert nb.self_energy(nb.Diagonal([1.0, 2.0]), name).kernel == winner


def test_a_kernel_that_hands_its_work_on_wins_nothing():
    results = results_of(cell("einsum", 8, 4.0), cell("numba", 8, 3.0), cell("sparse", 8, 1.0, handed_on=True))
    assert {row["kernel"]: row["rank"] for row in results.rows()} == {"numba": 1, "einsum": 2, "sparse": None}
    assert "numba is fastest" in str(results) and "FAILED" not in str(results)


def test_compare_shows_a_change_of_error():
    old, new = (results_of(cell("k", 8, 1.0, approximate=True, error=error)) for error in (1e-4, 4e-3))
    assert "k (error 1e-04, then 4e-03)" in str(nb.compare(old, new))


def test_history_calls_time_that_was_bought_with_error_a_regression(cli):
    asv_history([10, 10, 5], "kernels.Hydrogen.track_relative")
    folder = asv_history([1e-4, 1e-4, 1e-2], "kernels.Hydrogen.track_error")
    cli("report", "--asv", folder, "--out", "h.html")
    page = Path("h.html").read_text()
    assert "its error grew from 1e-04 to 1e-02" in page and "gemm (error 1e-02)" in page
