"""Steps in a history whose commits took turns, on made-up ratios and real commits."""

import json
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import git
from negfbench.harness.history.asv_commands import Asv
from negfbench.harness.history.links import Entry, add_entries, pairs_file, read_pairs
from negfbench.harness.history.steps import find_steps
from negfbench.harness.history.stored import read_history

FOLDER = Path("results/box")
SCATTER = np.array([-1.5, -1, 0, 0, 1, 1.5])


@pytest.fixture(autouse=True)
def repository():
    git(".", "init")
    FOLDER.mkdir(parents=True)


def commit(subject):
    git(".", "commit", "--allow-empty", "-m", subject)
    return git(".", "rev-parse", "HEAD").decode().strip()


def timed(code, after=None, ratios=(1.0,), scatter=(0.005,), subject=None):
    """A commit with one cell of gemm for each ratio, which took turns with the code `after`."""
    name, sizes = commit(subject or code), list(range(len(ratios)))
    params = [["'gemm'"], ["'general'"], [str(8 + size) for size in sizes]]
    data = {"commit_hash": name, "date": 0, "env_name": "py", "params": {"machine": "box"}}
    data["result_columns"] = ["result", "params", "version"]
    data["results"] = {"kernels.Steady.track_relative": [[1.0] * len(ratios), params, "1"]}
    (FOLDER / f"{name[:8]}-py.json").write_text(json.dumps(data))
    entries = {}
    for size, ratio, width in zip(sizes, ratios, scatter, strict=True):
        links = {after: (ratio * np.exp(width * SCATTER)).tolist()} if after else {}
        origin = "an earlier one" if subject == "prose" else name
        entry = Entry(status="ok", samples=[1.0], seconds=1.0, code=code, timed_at=origin, links=links)
        entries[f"kernels: gemm, general, {8 + size}"] = entry
    add_entries(pairs_file(FOLDER, name, "py"), entries)
    return name


def steps():
    return [(step.point.subject, step.verdict, step.ratio) for step in find_steps(read_history(FOLDER.parent))]


@pytest.mark.parametrize(
    ("ratio", "scatter", "expected"),
    [(1.05, 0.005, "slower"), (0.95, 0.005, "faster"), (1.02, 0.001, None), (1.05, 0.03, None)],
)
def test_a_step_is_judged_by_the_turns_of_its_two_commits(ratio, scatter, expected):
    timed("a")
    timed("a", subject="prose")
    timed("b", "a", [ratio], [scatter])
    assert steps() == ([("b", expected, ratio)] if expected else [])


@pytest.mark.parametrize(("sharp", "count"), [(1.05, 2), (1.0, 0), (0.9, 1)])
def test_a_noisy_cell_counts_once_another_has_proven_the_same_change(sharp, count):
    timed("a", ratios=[1, 1], scatter=[0, 0])
    timed("b", "a", [sharp, 1.05], [0.005, 0.03])
    assert len(steps()) == count


def test_a_creep_shows_and_a_wobble_does_not():
    timed("0")
    for index, ratio in enumerate([1.02, 0.98, 1.02, 0.97, 1.02, 1.02, 1.02, 1.01], 1):
        timed(str(index), str(index - 1), [ratio], [0.002 + 0.02 * (ratio == 0.97)])
    (step,) = find_steps(read_history(FOLDER.parent))
    assert (step.point.subject, step.verdict, step.ratio) == ("7", "slower", 1.061)
    assert step.detail == f"crept up since {git('.', 'rev-parse', 'HEAD~4').decode()[:7]}"


def test_a_step_follows_from_links_that_run_the_other_way_or_round_about():
    timed("a")
    timed("b", "c", [0.8])
    timed("c", "a", [1.25])
    assert steps() == [("c", "slower", 1.25)]


def test_a_gain_on_another_branch_is_no_loss_on_this_one():
    start = timed("a")
    timed("branch", "a", [0.5])
    git(".", "checkout", start)
    timed("a", subject="prose")
    assert steps() == [("branch", "faster", 0.5)]


def test_untimed_commits_are_named_as_suspects(cli):
    start = timed("a")
    skipped = [commit("one"), commit("two")]
    timed("b", "a", [2])
    assert find_steps(read_history(FOLDER.parent))[0].suspects == tuple(reversed(skipped))
    out = cli("report", "--asv", "results")[1]
    assert f"here, or in 2 untimed commits since {start[:7]}" in out and "--narrow" in out


def test_many_regressions_still_name_every_commit(cli):
    many = {"scatter": [0.005] * 11}
    timed("first", ratios=[1] * 11, **many)
    timed("older", "first", [1.5] + [1] * 10, **many)
    timed("newer", "older", [2] * 11, **many)
    out = cli("report", "--asv", "results")[1]
    assert "12 regressions" in out and "older" in out and "one of 11 cells" in out


def test_a_point_that_was_carried_over_is_hollow():
    timed("a")
    timed("a", subject="prose")
    (figure,) = nb.figures(None, "results").values()
    (hollow,) = [line for line in figure.axes[0].lines if line.get_markerfacecolor() == "white"]
    assert list(hollow.get_xdata()) == [1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 2', '"version": 3', "later release"),
        ('"samples": [1.0]', '"samples": [0]', "damaged"),
        ('"samples": [1.0]', '"samples": "many"', "damaged"),
        ('"code": "a"', '"code": []', "damaged"),
        ('"status"', '"state"', "damaged"),
        ("}}}", "", "not valid JSON"),
    ],
)
def test_a_damaged_file_of_pairs_is_named(old, new, cause):
    path = pairs_file(FOLDER, timed("a"), "py")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(nb.InputError, match=f"{path.name}.*{cause}"):
        read_pairs(path)


def test_a_link_through_a_commit_that_has_no_point_still_counts():
    timed("a")
    middle = timed("b", "a", [1.0])
    timed("c", "b", [1.07])
    (FOLDER / f"{middle[:8]}-py.json").unlink()
    assert steps() == [("c", "slower", 1.07)]


def edited_result(name, **changes):
    path = FOLDER / f"{name[:8]}-py.json"
    data = json.loads(path.read_text())
    data["results"]["kernels.Steady.track_relative"][0] = changes.pop("values")
    path.write_text(json.dumps(data | changes))


def test_no_regression_is_said_only_if_every_step_was_judged(cli):
    def answer():
        return cli("report", "--asv", "results")[1]

    timed("a")
    timed("b", "a")
    assert answer().startswith("No regression in 2 commits.")
    skipped = timed("c", "b")
    edited_result(skipped, values=[float("nan")])
    add_entries(
        pairs_file(FOLDER, skipped, "py"), {"kernels: gemm, general, 8": Entry(status="skipped", detail="too slow")}
    )
    edited_result(timed("d", "b"), values=[None], durations={"<build>": 1.0})
    timed("e")
    out = answer()
    assert "regression" not in out
    assert all(words in out for words in (f"{skipped[:7]} c", "too slow", "asv cannot build it", "took no turns"))


def test_the_end_of_asvs_own_log_is_kept_for_a_commit_that_it_cannot_build(cli, monkeypatch):
    timed("a")
    edited_result(broken := timed("b", "a"), values=[None])
    printed = f"[ 0.00%] · For p commit {broken[:8]} <main>:\n[ 0.00%] ·· Error running pip\n   no such header\n"
    monkeypatch.setattr(Asv, "command", lambda *_, **__: printed + "[ 0.00%] ·· Skipping virtualenv-py3.11\n")
    Asv(Path(), FOLDER.parent, "box", []).run_commits([broken])
    assert steps() == [] and "no such header" in cli("report", "--asv", "results")[1]
