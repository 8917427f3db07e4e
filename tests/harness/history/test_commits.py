"""Series over real commits and in real processes, with the variables that asv gives its benchmarks."""

import json
import math
import os
import shutil
from pathlib import Path
from statistics import median
from types import SimpleNamespace

import pytest

from helpers import ROOT, commit_all, git, write
from negfbench.errors import InputError
from negfbench.harness.candidates.finding import by_name
from negfbench.harness.history import timer
from negfbench.harness.history.asv_commands import Asv, chosen_commits
from negfbench.harness.history.asv_run import asv_setting
from negfbench.harness.history.code import EVERYTHING, code_digest
from negfbench.harness.history.links import ENDING
from negfbench.harness.history.steps import find_steps
from negfbench.harness.history.stored import read_history
from negfbench.harness.timing.conditions import Conditions
from negfbench.registry.loading import LoadError, registry
from negfbench.tracking import asv_suites, steady_times

BENCHMARK = """
import time
import negfbench as nb

SECONDS = 0.001

def wait(x):
    time.sleep(SECONDS)
    return 2 * x

nb.register(nb.Benchmark(name="twice", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: 2 * x, sizes=[4]))
nb.register(wait, benchmark="twice")
"""
NAME = "operations.twice.track_relative"


@pytest.fixture
def asv_runs(monkeypatch, tmp_path_factory):
    """A function that does for one commit what `asv run` would, without making an environment."""
    write("asv.conf.json", '{"version": 1, "repo": ".", "results_dir": ".asv/results"}')
    write(".gitignore", ".asv\nnegfbench-history.html\n__pycache__")
    monkeypatch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
    write(".asv/results/box/machine.json", "{}")
    monkeypatch.setenv("ASV_CONF_DIR", os.getcwd())
    monkeypatch.setenv("ASV_ENV_NAME", "py")
    monkeypatch.setattr(timer, "SECONDS_PER_PAIR", 0.0)

    def run(commit, is_dry=False):
        monkeypatch.setenv("ASV_COMMIT", commit)
        (suite,) = asv_suites("twice.py").values()
        try:
            found = suite().track_relative(tmp_path_factory.mktemp("asv"), "wait", "twice", 4)
            value = median(found["samples"]) if isinstance(found, dict) else found
        except AssertionError:
            value = None
        if is_dry:
            return value
        data = {"commit_hash": commit, "date": 0, "env_name": "py", "params": {"machine": "box"}}
        data["result_columns"] = ["result", "params", "version"]
        data["results"] = {NAME: [[value], [["'wait'"], ["'twice'"], ["4"]], "1"]}
        write(f".asv/results/box/{commit[:8]}-py.json", json.dumps(data))
        return value

    return run


def commit(text, name="twice.py"):
    write(name, text)
    commit_all(".")
    return git(".", "rev-parse", "HEAD").decode().strip()


def steps():
    return [(step.point.commit, step.verdict) for step in find_steps(read_history(Path(".asv/results")))]


def test_prose_is_carried_over_and_a_slowdown_is_narrowed_to_its_commit(asv_runs, monkeypatch, cli):
    start = commit(BENCHMARK)
    prose = commit("Words.", "README.md")
    culprit = commit(slow := BENCHMARK.replace("0.001", "0.03"))
    last = commit(f'"""A docstring."""\n{slow}# And a comment.\n')
    first = asv_runs(start)
    assert asv_runs(last) > 3 * first
    assert steps() == [(last, "slower")]
    stored = {path: path.read_bytes() for path in Path(".asv/results/box").iterdir()}
    for again in (start, last):
        asv_runs(again)
    assert stored == {path: path.read_bytes() for path in stored}

    ran = []

    def asv(_, command, *options, given=""):
        if command == "run":
            ran.append(given)
            asv_runs(ran[-1])
        return ""

    monkeypatch.setattr(Asv, "command", asv)
    # No code is left that has not been timed.
    monkeypatch.setattr(Conditions, "worker", None)
    code, out, _ = cli("history", prose, "--narrow", "--json", "--machine", "box")
    (found,) = json.loads(out)["regressions"]
    assert (code, ran, found["commit"], found["since"]) == (0, [prose, culprit], culprit, prose)
    (points,) = read_history(Path(".asv/results")).values()
    assert [point.is_carried_over for point in points] == [False, True, True, False]
    assert points[1].value == first


def test_a_wrong_commit_fails_and_is_passed_over_by_the_next(asv_runs):
    start = commit(BENCHMARK)
    wrong = commit(BENCHMARK.replace("return 2 * x", "return 3 * x"))
    mended = commit(BENCHMARK)
    assert [asv_runs(each) is None for each in (mended, wrong, start)] == [False, True, False]
    assert steps() == [(wrong, "error")]
    assert len(list(Path(".asv/results/box").glob(f"*{ENDING}"))) == 3


def test_a_commit_that_is_far_past_the_budget_fails_and_is_not_waited_for(asv_runs, monkeypatch):
    start = commit(BENCHMARK)
    slow = commit(BENCHMARK.replace("0.001", "0.05"))
    assert asv_runs(start)
    monkeypatch.setattr(timer, "BORDERLINE", 0.001)
    assert asv_runs(slow) is None
    assert steps() == [(slow, "error")]
    assert "too slow to time" in next(Path(".asv/results/box").glob(f"{slow}*{ENDING}")).read_text()


@pytest.mark.parametrize(
    ("name", "text", "parts", "is_change"),
    [
        ("a/code.py", 'def f():\n    """Now explained."""\n    return (1)  # one\n', ["a"], False),
        ("a/code.py", "def f():\n    return 2\n", ["a"], True),
        ("a/code.py", "def f(:\n", ["a"], True),
        ("a/sigma.c", "int x;", ["a"], True),
        ("a/README.md", "Words.", [EVERYTHING], False),
        ("tests/test_a.py", "x = 1", [EVERYTHING], False),
        ("tests/kernel.py", "x = 1", [EVERYTHING, "tests"], True),
        ("ab/code.py", "x = 1", ["a"], False),
        ("CMakeLists.txt", "-O0", [EVERYTHING], True),
    ],
)
def test_only_code_within_a_cells_parts_is_a_change(name, text, parts, is_change):
    commits = commit("def f():\n    return 1\n", "a/code.py"), commit(text, name)
    assert len({code_digest(Path.cwd(), each, parts) for each in commits}) == 1 + is_change


def test_a_setting_is_read_past_comments_and_addresses():
    write("asv.conf.json", '{\n// "repo": "old",\n"url": "https://x.invalid/a", "repo": "a \\"b\\""}')
    assert [asv_setting(Path(), name, "usual") for name in ("repo", "results_dir")] == ['a "b"', "usual"]
    assert asv_setting(ROOT, "results_dir", "") == ".asv/results"


def test_asvs_configuration_must_be_an_object_and_null_is_no_folder():
    Path("asv.conf.json").write_text('{"results_dir": null}')
    assert asv_setting(Path(), "results_dir", "usual") == "usual"
    Path("asv.conf.json").write_text("[]")
    with pytest.raises(InputError, match="must hold an object"):
        asv_setting(Path(), "results_dir", "usual")


def test_history_needs_a_project_and_a_range_with_commits(cli):
    assert "no asv.conf.json here" in cli("history")[2]
    commit('{"version": 1, "repo": "."}', "asv.conf.json")
    for commits in ("nonsense", "HEAD..HEAD", "HEAD~3..HEAD"):
        code, _, error = cli("history", commits)
        assert code == 2 and commits in error


@pytest.mark.parametrize(
    ("asked", "stored", "steps", "base", "chosen"),
    [
        ("HEAD~6..HEAD", [], 1, 1, [7]),
        ("HEAD~6..HEAD", [1], 3, 1, [4, 7]),
        ("HEAD~2..HEAD", [], 9, 5, [6, 7]),
        ("HEAD", [], None, 6, [7]),
        ("HEAD", [2], None, None, [7]),
        ("NEW", [5], None, None, [6, 7]),
        ("NEW", [7], None, None, []),
        ("ALL", [5], 2, None, [0, 7]),
    ],
)
def test_a_range_has_its_base_and_its_end(asked, stored, steps, base, chosen):
    commits = [commit(str(number), "file") for number in range(8)]
    found = chosen_commits(Path.cwd(), asked, ["HEAD"], {commits[each][:8] for each in stored}, steps)
    assert found == (base and commits[base], [commits[each] for each in chosen])


def test_a_dry_run_hides_no_later_step(asv_runs):
    start, middle = commit(BENCHMARK), commit(BENCHMARK + "UNUSED = 1")
    last = commit(BENCHMARK.replace("0.001", "0.03"))
    asv_runs(start), asv_runs(middle, is_dry=True), asv_runs(last)
    ((first, second),) = read_history(Path(".asv/results")).values()
    assert steps() == [(last, "slower")] and list(second.entry.links) == [first.entry.code]


def test_any_file_that_the_kernel_reads_is_code_and_a_shallow_clone_keeps_the_order(asv_runs, cli, tmp_path):
    write("template.html", "0.001")
    start = commit(BENCHMARK.replace("0.001", "float(open('template' + '.html').read())"))
    slow, dropped = commit("0.006", "template.html"), commit("0.03", "template.html")
    for each in (start, slow, dropped):
        asv_runs(each)
    assert steps() == [(dropped, "slower"), (slow, "slower")]
    git(".", "reset", "--hard", slow)
    assert steps() == [(slow, "slower")] and "Left out: 1 commit" in cli("report", "--asv", ".asv/results")[1]
    last = commit("0.04", "template.html")
    git(".", "clone", "--depth", "1", "--no-checkout", tmp_path.as_uri(), "shallow")
    shutil.rmtree(".git")
    os.rename("shallow/.git", ".git")
    git(".", "reset")
    asv_runs(last)
    found = find_steps(read_history(Path(".asv/results")))
    assert [(step.point.commit, step.since) for step in found] == [(last, slow), (slow, start)]


def test_a_commit_that_reaches_into_the_working_tree_is_named_and_gets_no_time(asv_runs, cli, tmp_path):
    write("seconds", "0.001")
    asv_runs(commit(BENCHMARK.replace("0.001", f"float(open('{tmp_path}/seconds').read())")))
    out = cli("report", "--asv", ".asv/results")[1]
    assert "Nothing was judged" in out and "seconds, a tracked file of the working tree" in out


def test_a_plugin_that_does_not_load_has_failed_and_is_not_skipped(monkeypatch):
    monkeypatch.setattr(registry(), "errors", [LoadError("mine", "negfbench-mine", "No module named 'nosuch'")])
    times = steady_times(["mine", "absent"], ["diagonal"], [2])
    assert math.isnan(times["absent", "diagonal", 2].relative())
    with pytest.raises(AssertionError, match="nosuch"):
        times["mine", "diagonal", 2].relative()


def test_one_plugins_proof_does_not_end_the_doubt_of_another(monkeypatch):
    def score(plugin, ratios):
        return SimpleNamespace(runners=[SimpleNamespace(candidate=by_name(plugin))], ratios=ratios, ending=None)

    rounds, sure, doubtful = [], [0.5, 0.501, 0.499, 0.5, 0.5], [0.6, 0.7, 0.65]
    scores = [score("a", sure), score("a", doubtful), score("b", doubtful), score("c", [1.0, 1.01])]
    monkeypatch.setattr(timer, "add_pairs", lambda given, *_: rounds.append(given))
    timer._screen_and_confirm(scores, None)
    assert rounds == [scores, [scores[2]], scores[:2]]
