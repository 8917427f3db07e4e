import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import linregress

import negfbench as nb
from helpers import cell, results_of
from negfbench.harness.results.cells import median_interval, power_law
from negfbench.harness.results.tables import all_crossings, fits, scaling_tables
from negfbench.model.samples import sample_system


@pytest.mark.parametrize(("count", "ranks"), [(6, (1, 6)), (9, (2, 8)), (15, (4, 12)), (20, (6, 15))])
def test_median_interval_has_the_textbook_ranks(count, ranks):
    assert median_interval(range(1, count + 1)) == ranks


def test_power_law_agrees_with_scipy():
    sizes, seconds = [4, 8, 16, 24], [1.0, 20.0, 700.0, 4000.0]
    line = linregress(np.log(sizes), np.log(seconds))
    assert power_law(sizes, seconds) == pytest.approx((line.slope, line.stderr))


def test_fits_and_crossings():
    sizes = (4, 8, 16, 32)
    results = results_of(*(cell("a", n, n**5) for n in sizes), *(cell("b", n, 10 * n**4) for n in sizes))
    assert [(fit.sizes, round(fit.exponent, 9)) for fit in fits(results, (8, 16))] == [([8, 16], 5), ([8, 16], 4)]
    (crossing,) = all_crossings(results)
    assert (crossing.size, crossing.faster_below, crossing.faster_above) == (pytest.approx(10), "a", "b")


def test_fits_and_crossings_from_noisy_cells_say_so():
    def sweep(scatter):
        shaky = [cell("b", n, 1, samples=[10 * n**4 * scatter**k for k in range(-3, 4)]) for n in (8, 16)]
        return results_of(*(cell("a", n, n**5) for n in (8, 16)), *shaky)

    for scatter, noisy in ((1.01, False), (1.2, True)):
        assert [fit.noisy for fit in fits(sweep(scatter))] == [False, noisy]
        assert [crossing.noisy for crossing in all_crossings(sweep(scatter))] == [noisy]
        assert [("noisy" in str(table)) for table in scaling_tables(sweep(scatter), None)] == [noisy] * 2


def test_results_and_runs_show_themselves_briefly():
    results = results_of(*(cell(name, n, t * n) for name, t in (("<b>", 1), ("einsum", 3)) for n in range(2, 40)))
    assert "<b> is fastest on 38 of 38 workloads, at 3.0 times the speed of einsum" in repr(results)
    assert "&lt;b&gt;" in results._repr_html_()
    assert "<b>" not in results._repr_html_()
    run = nb.propagate(*sample_system("diagonal", 3), 0.01, 50, "g1g2")
    assert "g1g2" in repr(run)
    assert "g1g2" in run._repr_html_()
    assert max(len(repr(results)), len(repr(run))) < 300
    assert "of limit" in str(results)


def test_derived_figures():
    tuned = cell("tuned", 8, 1.0, flops=3e9, setup_seconds=10.0, compile_seconds=21.0)
    row = results_of(cell("einsum", 8, 4.0, setup_seconds=1.0), tuned).rows()[0]
    found = [row[key] for key in ("kernel", "rank", "speedup", "gflops", "share_of_limit", "repaid_after")]
    assert found == ["tuned", 1, 4, 3, 0.5, 10]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_results_read_as_editors_save_them(encoding):
    results = results_of(cell("café", 8, 1.0))
    text = json.dumps(results.as_json(), indent=1, ensure_ascii=False).replace("\n", "\r\n")
    text = text.replace('"size": 8', '"size": 8.0')
    Path("r.json").write_bytes(text.encode(encoding))
    assert nb.load_results("r.json") == results


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: text[:-20], "not valid JSON"),
        (lambda text: "[]", "not a results file"),
        (lambda text: text.replace('"format_version": 2', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace('"size": 8', '"size": "8"'), "size cannot be"),
        (lambda text: text.replace("0.97", "-1"), "no valid samples"),
        (lambda text: text.replace('"ok"', '"OK"'), "status cannot be"),
        (lambda text: text.replace("10000000000.0", '"N/A"'), "per_second cannot be"),
        (lambda text: text.replace('"cells"', '"sells"'), "damaged"),
    ],
)
def test_damaged_results_name_the_cause(edit, cause):
    Path("r.json").write_text(edit(json.dumps(results_of(cell("a", 8, 1.0)).as_json())))
    with pytest.raises(nb.InputError, match=cause):
        nb.load_results("r.json")


def test_a_cells_time_and_interval_across_processes():
    samples = [1.02, 1.0, 1.9, 1.01, 1.03, 1.04]
    best = cell("a", 8, 1, samples=samples, processes=6)
    assert (best.seconds, *best.interval) == pytest.approx((1, 1 / 1.02 / 1.025, 1.02 * 1.025))
    assert cell("a", 8, 1, samples=samples).seconds == 1.025


@pytest.mark.parametrize("processes", [3, 6, 12])
def test_the_interval_of_a_best_time_holds_the_next_sweeps_best(processes):
    sweeps = 1 + np.random.default_rng(0).exponential(0.2, (500, 2, processes))
    intervals = [cell("a", 8, 1, samples=list(first), processes=processes).interval for first, _ in sweeps]
    held = [low <= second.min() <= high for (low, high), (_, second) in zip(intervals, sweeps, strict=True)]
    assert 0.85 < np.mean(held) < 0.99


def test_a_ratio_has_its_own_interval_from_the_turns_side_by_side():
    moods = np.array([1.0, 1.4, 1.5, 1.6, 1.5, 1.4])
    first, sure, unsure = (
        cell(name, 8, 1, samples=list(samples), processes=6)
        for name, samples in (("first", moods), ("sure", 1.2 * moods), ("unsure", 1.2 * np.roll(moods, 1)))
    )
    assert [each.is_within_noise_of(first) for each in (sure, unsure)] == [False, True]
    results = results_of(first, sure, cell("never", 8, 1, status="skipped"))
    row, page = results.rows()[1], results._repr_html_()
    assert [row[f"over_fastest{end}"] for end in ("_low", "", "_high")] == pytest.approx([1.17, 1.2, 1.23], abs=0.001)
    assert ">1.20 ±3%<" in page and "never" not in page


def test_a_disturbed_process_hardly_moves_a_ratio():
    first = cell("first", 8, 1, samples=[1.0] * 6, processes=6)
    second = cell("second", 8, 1, samples=[2.0] * 5 + [3.6], processes=6)
    assert second.over(first).ratio == pytest.approx(2, rel=0.005)
