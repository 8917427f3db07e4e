import pytest
from hypothesis import given
from hypothesis import strategies as st

import negfbench as nb
from helpers import cell, results_of
from negfbench.harness.results.verdict import judge

OLD = cell("a", 8, 1.0, forecast_seconds=1.5)
OTHER = cell("other", 8, 1.0)


def skipped(forecast):
    return cell("a", 8, 1.0, status="skipped", samples=[], forecast_seconds=forecast)


@pytest.mark.parametrize(
    ("new", "verdict", "code"),
    [
        (cell("a", 8, 1.01), "same", 0),
        (cell("a", 8, 1.15), "slower", 1),
        (cell("a", 8, 1.44), "slower", 1),
        (cell("a", 8, 0.71), "faster", 0),
        (cell("a", 8, 1.0, samples=[1.0, 1.7, 1.7, 1.7, 1.7, 1.7]), "unsure", 0),
        (cell("a", 8, 1.0, status="wrong", samples=[]), "wrong", 1),
        (cell("new", 8, 1.0, status="wrong", samples=[]), "wrong", 1),
        (cell("a", 16, 1.0, status="crashed", samples=[]), "crashed", 1),
        (skipped(40.0), "slower", 1),
        (skipped(None), "lost", 1),
        (skipped(1.6), "unsure", 0),
    ],
)
def test_verdict_and_exit_code(cli, new, verdict, code):
    results_of(OTHER, OLD).save("old.json")
    results_of(OTHER, new).save("new.json")
    changes = nb.compare("old.json", "new.json")
    assert ([change.verdict for change in changes], changes.ok) == (["same", verdict], code == 0)
    found, out, _ = cli("compare", "old.json", "new.json")
    assert (found, out.strip()) == (code, repr(changes))


@pytest.mark.parametrize(("seconds", "yardstick"), [(1.01, 0.7), (1.44, 1.44)])
def test_the_yardstick_only_ever_casts_doubt(seconds, yardstick):
    old, new = cell("a", 8, 1.0, yardsticks=[1.0] * 7), cell("a", 8, seconds, yardsticks=[yardstick] * 7)
    (change,) = nb.compare(results_of(old), results_of(new))
    assert (change.ratio, change.verdict) == (seconds, "unsure")


@given(st.floats(0.5, 2), st.floats(1, 1.3), st.sampled_from([0.015, 0.1]))
def test_a_verdict_follows_from_the_printed_figures(ratio, reach, threshold):
    judged = judge(ratio, ratio / reach, ratio * reach, threshold)
    shown, interval, _ = judged._columns()
    low, high = map(float, interval.split(" to "))
    assert (judged.verdict == "slower") == (float(shown.text) > 1 + threshold and low > 1)
    assert (judged.verdict == "faster") == (float(shown.text) < 1 / (1 + threshold) and high < 1)
    assert (judged.verdict == "same") == (1 / (1 + threshold) <= low and high <= 1 + threshold)


@pytest.mark.parametrize(("forecast", "verdict"), [(1.6, "unsure"), (9.0, "slower")])
def test_later_skips_follow_from_the_first(forecast, verdict):
    far = cell("a", 16, 1.0, status="skipped", samples=[], forecast_seconds=50.0)
    changes = nb.compare(results_of(OLD, cell("a", 16, 2.0)), results_of(skipped(forecast), far))
    assert [change.verdict for change in changes] == [verdict] * 2


def test_a_plugin_that_no_longer_loads_fails():
    new = results_of(OTHER)
    new.software["load_errors"] = ["plugin a: ImportError"]
    assert not nb.compare(results_of(OTHER, OLD), new).ok
    assert nb.compare(results_of(OTHER, OLD), results_of(OTHER)).ok


def test_files_with_nothing_in_common_are_refused():
    with pytest.raises(nb.InputError, match="in common"):
        nb.compare(results_of(OLD), results_of(OTHER))


def test_compare_warns_when_machines_or_allocators_differ(cli):
    results_of(OLD).save("old.json")
    new = results_of(OLD, cpu="another")
    new.machine["allocator"] = "freed memory is kept"
    new.save("new.json")
    warnings = cli("compare", "old.json", "new.json")[2]
    assert "machines differ" in warnings
    assert "allocator" in warnings


def swept(times, yardstick=1.0, probe=None):
    readings = {"yardsticks": [yardstick] * 7, "probes": [probe or yardstick] * 7, "processes": 7}
    return results_of(*(cell(f"k{index}", 8, seconds, **readings) for index, seconds in enumerate(times)))


@pytest.mark.parametrize(
    ("new", "verdicts"),
    [
        (swept([1.4, 1.4, 1.4], yardstick=1.4), "same same same"),
        (swept([1.4, 1.4, 1.8], yardstick=1.4), "same same slower"),
        (swept([0.7, 0.7, 0.95], yardstick=0.7), "same same slower"),
        (swept([1.4, 1.4, 1.4]), "slower slower slower"),
        (swept([1.0, 1.0, 1.0], yardstick=0.7), "unsure unsure unsure"),
        (swept([1.25, 1.5, 1.8], yardstick=1.2, probe=1.55), "same unsure unsure"),
        (swept([1.25, 2.5, 9.0], yardstick=1.2, probe=1.55), "same slower slower"),
    ],
)
def test_a_machine_that_changes_as_a_whole_hides_nothing_and_adds_nothing(new, verdicts):
    assert [change.verdict for change in nb.compare(swept([1.0] * 3), new)] == verdicts.split()


@pytest.mark.parametrize(("cells", "verdict"), [(1, "slower"), (200, "unsure")])
def test_a_noisy_cell_needs_more_evidence_the_more_cells_there_are(cells, verdict):
    def sweep(first):
        samples = [first * each for each in (1, 1.04, 1.08)]
        others = [cell("b", 8 + index, 1.0) for index in range(cells - 1)]
        return results_of(cell("a", 8, first, samples=samples, processes=3), *others)

    assert nb.compare(sweep(1.0), sweep(1.2))[0].verdict == verdict


@pytest.mark.parametrize(
    ("with_luck", "without"),
    [
        # Each is one code in two sweeps. Its processes have two speeds, and by chance one sweep saw only the lower.
        ([1.47, 1.48, 1.51, 1.5, 1.12, 1.41, 1.0], [1.52, 1.57, 1.54, 1.78, 1.52, 1.55, 1.54]),
        ([1.34, 1.0, 1.27, 1.04, 1.01, 1.22, 1.04], [1.18, 1.18, 1.17, 1.19, 1.22, 1.21, 1.22]),
    ],
)
def test_a_few_lucky_processes_are_no_change(with_luck, without):
    def sweep(samples, factor=1.0):
        others = [cell("b", 8 + index, 1.0) for index in range(199)]
        return results_of(cell("a", 8, 1.0, samples=[factor * each for each in samples], processes=7), *others)

    assert nb.compare(sweep(with_luck), sweep(without))[0].verdict == "unsure"
    assert nb.compare(sweep(without), sweep(with_luck))[0].verdict == "unsure"
    assert nb.compare(sweep(with_luck), sweep(without, 1.4))[0].verdict == "slower"


@pytest.mark.parametrize(
    ("changes", "threshold"), [([1.14] * 80, 0.1), ([1.13] * 5, 0.1), ([1.09] * 60, 0.05), ([1.14, *[0.83] * 80], 0.1)]
)
def test_cells_that_really_changed_are_not_taken_for_scatter(changes, threshold):
    new = swept([*changes, *[0.975, 1, 1.025] * 67][:200])
    verdicts = [change.verdict for change in nb.compare(swept([1.0] * 200), new, threshold=threshold)]
    assert verdicts.count("slower") == sum(each > 1 for each in changes)
