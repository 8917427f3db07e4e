"""Functions follow the commands' rule for files, and what they write holds no absolute path of the user's."""

from pathlib import Path

import pytest

import negfbench as nb
from helpers import cell, chain, chain_case, results_of, write
from negfbench.harness.history.links import Entry, add_entries
from negfbench.host.paths import shortened

SWEEP = {"interactions": ["diagonal"], "sizes": [4], "batches": [1], "processes": 1}
WRITERS = {
    "run": lambda path, **more: nb.propagate(*chain(), 0.1, 2, "exact").save(path, **more),
    "state": lambda path, **more: nb.equilibrium(chain()[0], "exact").save(path, **more),
    "system": lambda path, **more: chain()[0].save(path, **more),
    "results": lambda path, **more: results_of(cell("gemm", 4, 1e-5)).save(path, **more),
    "report": lambda path, **more: nb.write_report(results_of(cell("gemm", 4, 1e-5)), path, **more),
    "measure": lambda path, **more: nb.measure(["einsum"], **SWEEP, out=path, **more),
    "propagate": lambda path, **more: nb.propagate(*chain(), 0.1, 2, "exact", out=path, **more),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_replaced_only_by_force_and_the_tilde_is_the_home(name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    precious = tmp_path / "home/new/a.npz"
    write(precious, "precious")
    with pytest.raises(nb.InputError, match="force=True"):
        WRITERS[name]("~/new/a.npz")
    assert precious.read_text() == "precious"
    WRITERS[name]("~/new/a.npz", force=True)
    assert precious.read_bytes() != b"precious" and not Path("~").exists()
    if name != "report":
        with pytest.raises(nb.InputError, match="exists"):
            WRITERS[name](precious)


def test_a_report_renews_its_own_page_and_figures_and_no_others():
    for _ in range(2):
        WRITERS["report"]("r.html", figure_folder="figures")
    Path("figures/scaling.pdf").write_text("precious")
    with pytest.raises(nb.InputError, match=r"scaling\.pdf"):
        WRITERS["report"]("r.html", figure_folder="figures")


def test_paths_count_from_the_project_or_the_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/users/some one")
    here = Path.cwd()
    assert shortened(
        {f"{here}/k.py": [f"-isystem{here} -I{here}/src '/users/some one/lib' {here.parent}/x {here}2/y /usr/bin/cc"]}
    ) == {"./k.py": [f"-isystem. -I./src '~/lib' ../x ../{here.name}2/y /usr/bin/cc"]}


def test_a_sweep_of_files_with_absolute_paths_stores_none_and_still_resumes_and_compares(cli, tmp_path):
    write("right.py", "import negfbench as nb\ndef factory(v):\n    return nb.self_energy(v, 'einsum')")
    write("broken.py", "def factory(v):\n    open(__file__ + '.absent')")
    kernels = [str(Path(name).absolute()) for name in ("right.py", "broken.py")]
    options = "--interactions=diagonal", "--sizes=4", "--batches=1", "--processes=1", "--csv=r.csv", "--out=r.json"
    for more in ([], ["--resume"]):
        assert cli("bench", "--kernels", ",".join(kernels), *options, *more)[0] == 1
        for name in ("r.json", "r.csv", "r.html"):
            assert "./right.py" in (text := Path(name).read_text()) and str(tmp_path) not in text
        assert len(nb.load_results("r.json").cells) == 2
    assert len(nb.compare("r.json", nb.measure(kernels[:1], **SWEEP))) == 1


def test_a_run_stores_the_short_path_of_its_state(tmp_path):
    nb.equilibrium(chain()[0], "exact").save("s.h5")
    nb.run_case(chain_case(), state=tmp_path / "s.h5", steps=2, out="r.h5")
    assert nb.run_case("c.toml", steps=4, out="r.h5", resume=True).settings["state"] == "./s.h5"


def test_a_historys_files_hold_no_path_of_the_home(monkeypatch):
    monkeypatch.setenv("HOME", "/users/someone")
    failed = {"cell": Entry(status="error", detail="no file '/users/someone/a.dat'")}
    add_entries(Path("a.pairs"), failed, build_log="cc -I/users/someone/include")
    assert Path("a.pairs").read_text().count("~/") == 2
