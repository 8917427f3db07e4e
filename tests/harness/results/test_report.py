import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import negfbench as nb
from helpers import asv_history, cell, results_of

MARKUP = "<img/src=x/onerror=document.title='run'>$\\bad$"
PROBE = """<script>
const table = [...document.querySelectorAll("table:has(button)")].find(t => t.textContent.includes("time per"));
const header = [...table.querySelectorAll("th")].find(h => h.textContent.includes("time per"));
const column = () => [...table.tBodies[0].rows].map(row => row.cells[header.cellIndex].textContent);
window.onload = () => {
  header.click(); const up = column(); header.click();
  const images = [...document.images].map(image => image.naturalWidth > 0);
  const fetched = performance.getEntriesByType("resource").length;
  document.body.textContent = JSON.stringify({up, down: column(), images, fetched, title: document.title});
};
</script>"""


@pytest.fixture
def results():
    return results_of(
        cell("einsum", 8, 9e-4),
        cell("einsum", 16, 3e-2),
        cell(MARKUP, 8, 2e-5),
        cell(MARKUP, 16, 2e-3),
        cell("=1+1", 8, 1.0, status="crashed", detail=MARKUP, samples=[]),
    )


@pytest.mark.draws
@pytest.mark.slow
def test_report_writes_page_figures_and_csv(results, cli):
    asv_folder = asv_history([1.0, 2.0])
    results.save("r.json")
    assert cli("report", "r.json", "--asv", asv_folder, "--figures", "figures", "--csv", "r.csv")[0] == 0
    page = Path("r.html").read_text()
    assert MARKUP not in page
    assert "crashed" in page
    assert re.findall("<h2[^>]*>(.*?)</h2>", page)[:3] == ["Findings", "Latest regressions", "Contents"]
    assert set(re.findall('href="#(.*?)"', page)) == set(re.findall('<h2 id="(.*?)"', page))
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    names = ("scaling", "speedup", "limit", "history-1")
    assert set(os.listdir("figures")) == {f"{name}.{kind}" for name in names for kind in ("png", "svg", "pdf")}
    with open("r.csv") as file:
        assert "'=1+1" in [row["kernel"] for row in csv.DictReader(file)]
    assert cli("report", "r.json", "--out", "r.json")[0] == 2


def test_page_in_a_browser(results, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("Chromium is not on PATH")
    page = tmp_path / "r.html"
    nb.write_report(results, page)
    page.write_text(page.read_text().replace("</body>", PROBE + "</body>"))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    # The sandbox starts neither for root nor on GitHub's Ubuntu runners, and the page is our own.
    flags += ["--no-sandbox"]
    dom = subprocess.run([browser, *flags, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(re.search(r"<body>(.*)</body>", dom.stdout, re.S)[1])
    assert seen["up"] == ["20.0 µs", "900 µs", "2.00 ms", "30.0 ms"] == seen["down"][::-1]
    assert (seen["images"], seen["fetched"], seen["title"]) == ([True] * 3, 0, "negfbench report")


def test_several_machines_stand_side_by_side(cli):
    for host, (einsum, gemm) in {"<laptop>": (1e-3, 2e-3), "cluster": (4e-4, 1e-4)}.items():
        sweep = results_of(cell("einsum", 8, einsum), cell("gemm", 8, gemm))
        sweep.machine["host"] = host
        sweep.save(f"{host.strip('<>')}.json")
    shutil.move(asv_history([1, 2]), "theirs")
    for path in Path("theirs").rglob("*.json"):
        path.write_text(path.read_text().replace('"box"', '"cluster"'))
    histories = ("--asv", asv_history([1, 1]), "--asv", "theirs")
    code, out, _ = cli("report", "laptop.json", "cluster.json", *histories, "--csv", "all.csv")
    assert code == 0 and re.search(r"N_b = 8 +einsum +1.00 ms +gemm +100 µs", out)
    assert "1 regression" in out and len(Path("all.csv").read_text().splitlines()) == 5
    page = Path("laptop.html").read_text()
    assert "<laptop>" not in page and "Scaling, on &lt;laptop&gt;" in page and "Times on all machines" in page
    assert len(nb.figures(None, ["asv", "theirs"])) == 2
    with pytest.raises(nb.InputError, match="takes Results"):
        nb.figures("laptop.json")
