import json
from pathlib import Path

import pytest

import negfbench as nb
from helpers import asv_history, git
from negfbench.harness.history.steps import find_steps
from negfbench.harness.history.stored import read_history

SECONDS = "kernels.SelfEnergy.time_batch"


def steps_in(folder):
    return [(step.point.commit[0], step.verdict, step.ratio) for step in find_steps(read_history(folder))]


def test_history_is_read_in_order_of_date_where_there_is_no_repository():
    ((curve, points),) = read_history(asv_history([1.0, 2.0])).items()
    assert (curve.plugin, curve.size) == ("gemm", 8)
    assert [(p.commit[0], p.value, p.interval) for p in points] == [("9", 1, (0.98, 1.02)), ("8", 2, (1.96, 2.04))]


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([1, 1.02, 1.3, 1.3, 1], {}, [("5", "faster", 0.769), ("7", "slower", 1.275)]),
        ([1, None, None, 1], {}, [("8", "error", None)]),
        ([1, 1.3], {"width": 0.2}, []),
        ([1, 2], {"versions": "12"}, []),
        ([1, 1, 1.9, 1, 1], {"benchmark": SECONDS}, []),
        ([1, 1, 1.9], {"benchmark": SECONDS}, [("7", "unsure", 1.9)]),
        ([1, 1, 1.9, 1.9], {"benchmark": SECONDS}, [("7", "slower", 1.9)]),
    ],
)
def test_only_real_steps_count(values, options, expected):
    assert steps_in(asv_history(values, **options)) == expected


def test_a_slow_spell_of_the_machine_is_no_step():
    asv_history([1, 1, 1.9, 1.9], SECONDS)
    assert steps_in(asv_history([1, 1, 1, 1])) == []


def test_figures_show_intervals_and_steps_and_keep_versions_apart():
    first, second = nb.figures(None, asv_history([1, 1.5, 7], versions="112")).values()
    assert [list(figure.axes[0].lines[0].get_ydata()) for figure in (first, second)] == [[1, 1.5], [7]]
    assert [bar[:, 1].tolist() for bar in first.axes[0].collections[0].get_segments()] == [[0.98, 1.02], [1.47, 1.53]]
    assert [text.get_text() for text in first.axes[0].get_xticklabels() if "×" in text.get_text()] == ["8888888 ×1.50"]


def test_the_report_needs_no_results_file(cli):
    assert cli("report", "--asv", asv_history([1, 1.5, None]), "--out", "h.html")[0] == 0
    opening = Path("h.html").read_text().split("Contents")[0]
    assert "2 regressions in 3 commits" in opening
    assert "8888888" in opening


@pytest.mark.parametrize("authored", ["2020-01-01T00:00:00", "2019-01-01T00:00:00"])
def test_commits_stand_in_gits_order_and_the_report_names_the_one(authored, cli):
    git(".", "init")
    for path, date, subject in zip(
        sorted(asv_history([1, 2]).rglob("*.json"), reverse=True),
        ("2020-01-01T00:00:00", authored),
        ("The parent", "Make it slow"),
        strict=True,
    ):
        git(".", "commit", "--allow-empty", "--date", date, "-m", subject)
        commit, seconds = git(".", "log", "-1", "--format=%H %at").decode().split()
        path.write_text(json.dumps(json.loads(path.read_text()) | {"commit_hash": commit, "date": int(seconds)}))
    (found,) = json.loads(cli("report", "--asv", "asv", "--json")[1])["regressions"]
    assert [found[key] for key in ("commit", "plugin", "ratio")] == [commit, "gemm", 2]
    out = cli("report", "--asv", "asv")[1]
    assert f"{commit[:7]} Make it slow" in out and out.endswith("negfbench-history.html\n")
