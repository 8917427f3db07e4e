from pathlib import Path

import pytest

import negfbench as nb
from helpers import asv_history
from negfbench.results.asv_history import find_steps, read_history

SECONDS = "kernels.SelfEnergy.time_batch"


def steps_in(folder):
    return [(step.point.commit[0], step.verdict, step.ratio) for step in find_steps(read_history(folder))]


def test_history_is_read_in_order_of_date():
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
    assert [text.get_text() for text in first.axes[0].texts] == ["8888888 ×1.50"]


def test_the_report_needs_no_results_file(cli):
    assert cli("report", "--asv", asv_history([1, 1.5, None]), "--out", "h.html")[0] == 0
    opening = Path("h.html").read_text().split("Contents")[0]
    assert "2 regressions in 3 commits" in opening
    assert "8888888" in opening
