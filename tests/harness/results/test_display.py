"""Tables within the terminal, and Markdown in which a user's text stays text."""

import runpy
from html import escape
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import negfbench as nb
from helpers import ROOT, cell, results_of
from negfbench.display import Alert, Log, Table, as_markdown, as_text, number
from negfbench.harness.results.verdict import Ratio, Ratios

WIDE = Table(
    "A title that is longer than a narrow terminal is wide, by some words",
    ["kind", "batch", "N", *(f"./a/long/path/to/kernel-{n}.f90" for n in range(6)), "cause"],
    [["general", number(1), number(size), *[number(1.25, "{} ±4%")] * 6, "a long cause " * 9] for size in (8, 16)],
)


def rendered(markdown):
    return MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)


@pytest.mark.parametrize("width", [40, 60, 80, 120, 200])
def test_a_wide_table_fits_the_terminal_and_loses_nothing(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    text = as_text([WIDE])
    assert max(map(len, text.splitlines())) <= width
    assert (text.count("1.25 ±4%"), text.count("cause")) == (12, 19)
    assert all(part.count("general") == 2 for part in text.split("\n\n"))


def test_in_a_pipe_a_row_stays_one_line(monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)
    assert len(as_text([WIDE]).splitlines()) == 5


@given(st.text("ab1 _*`|<>[]()!#&;~\\$:/.-+=@", min_size=1).map(str.strip).filter(bool))
def test_any_text_stays_text_in_markdown(text):
    shown = escape(text, quote=False)
    assert rendered(as_markdown([text])) == f"<p>{shown}</p>\n"
    assert f"<td>{shown}</td>" in rendered(as_markdown([Table("", ["a"], [[text]])]))


def test_a_log_cannot_end_its_fence_and_plain_names_are_left_alone():
    assert "<pre><code" in (page := rendered(as_markdown([Log("log", "```\n<b>\n```")]))) and "<b>" not in page
    assert as_markdown([Alert("check_finite of ./k.f90@HEAD")]) == "**check_finite of ./k.f90@HEAD**"


def ratios(*verdicts):
    figures = {"old_seconds": 1.0, "new_seconds": 1.1, "pairs": 5, "ratio": 1.1, "low": 1.0, "high": 1.2}
    found = [Ratio(workload=f"N = {n}", verdict=each, **figures) for n, each in enumerate(verdicts)]
    return Ratios(found, "a@HEAD", "a", 0.05, 0.98, "call")


def test_a_long_summary_of_versus_is_cut_but_keeps_its_regressions(cli, monkeypatch):
    monkeypatch.setattr("negfbench.cli.versus.versus", lambda *_, **__: ratios(*["same"] * 30, "slower"))
    code, out, _ = cli("versus", "a@HEAD", "a", "--markdown")
    assert code == 1 and out.startswith("**a against a@HEAD: slower on 1") and "16 further rows left out" in out
    assert "<strong>SLOWER</strong>" in rendered(out) and rendered(out).count("<tr>") == 16
    assert cli("versus", "a@HEAD", "a", "--markdown", "--json")[0] == 2


def test_the_gate_adds_its_answer_to_the_job_summary(monkeypatch):
    monkeypatch.setattr(nb, "versus", lambda old, new, **_: ratios("slower" if new == "einsum" else "same"))
    Path("summary.md").write_text("An earlier step\n\n")
    assert runpy.run_path(ROOT / "tools/gate.py")["main"]("HEAD", Path("summary.md")) == 1
    page = rendered(Path("summary.md").read_text())
    assert page.startswith("<p>An earlier step</p>\n<p><strong>self-energy: einsum is slower") and "<table>" in page


def test_compare_gives_a_summary_with_its_warnings(cli):
    results_of(cell("mi|ne", 4, 1e-3)).save("old.json")
    results_of(cell("mi|ne", 4, 3e-3), cpu="another").save("new.json")
    code, out, _ = cli("compare", "old.json", "new.json", "--markdown")
    assert code == 1 and "<td>mi|ne</td>" in rendered(out) and "Note: the machines differ" in out


@pytest.mark.draws
def test_a_report_that_ends_in_md_is_markdown_and_spares_a_users_own(cli):
    results_of(cell("<b>", 4, 1e-3), cell("<b>", 8, 1e-2)).save("r.json")
    assert cli("report", "r.json", "--out", "r.md")[0] == 0
    assert "<td>&lt;b&gt;</td>" in rendered(text := Path("r.md").read_text()) and "<html" not in text
    assert cli("report", "r.json", "--out", "r.md", "--figures", "my figures")[0] == 0
    assert "![Scaling](my%20figures/scaling.png)" in Path("r.md").read_text()
    Path("README.md").write_text("# negfbench report\n\nMy own words")
    assert cli("report", "r.json", "--out", "README.md")[0] == 2
