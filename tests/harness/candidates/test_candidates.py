"""Propagators are named, given options, loaded from files and taken at a revision as kernels are."""

import json
from dataclasses import replace

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, chain, commit_all, g1g2_with_a_wrong_phase, python, write
from negfbench.harness.timing import conditions
from negfbench.suites.choosing import installed_suites
from negfbench.suites.pytest_checks import checks_by_name

TEMPLATE = (ROOT / "negfbench/cli/plugin_template/python/propagator.py.in").read_text()
MINE = TEMPLATE.replace("$name", "mine").replace("$equations", "gkba")
WRONG = MINE.replace("problem.dt * problem.coupling", "0.8 * problem.dt * problem.coupling")


@pytest.fixture(autouse=True)
def short_pairs(monkeypatch):
    monkeypatch.setattr("negfbench.harness.timing.versus.SECONDS_PER_PAIR", 0.0)


def end(propagator, **more):
    return nb.propagate(*chain(potential=1.0), 0.05, 8, propagator, **more).rho[-1]


@pytest.mark.filterwarnings("ignore:the energy should be constant")
def test_a_name_carries_options_and_a_diagram():
    assert np.array_equal(end("gkba:scheme=plain"), end("gkba", options={"scheme": "plain"}))
    assert np.array_equal(end("g1g2:diagram=dsl"), end("g1g2", diagram="dsl"))
    assert (
        np.abs(end("gkba:scheme=plain") - end("gkba")).max()
        > 1e-6
        < np.abs(end("g1g2:diagram=dsl") - end("g1g2")).max()
    )
    assert nb.equilibrium(chain()[0], "g1g2:diagram=gw", duration=2).settings["diagram"] == "gw"


def test_a_file_a_record_and_a_function_propagate():
    gkba = nb.propagators()["gkba"]
    for given in (write("my prop.py", MINE), replace(gkba, name="copy"), gkba.evolve):
        assert np.abs(end(given) - end("gkba")).max() < 1e-12
    assert "mine" not in nb.propagators()


def test_a_propagator_from_a_file_keeps_its_abilities():
    text = "import negfbench as nb\nfrom dataclasses import replace\nP = replace(nb.propagators()['g1g2'], name='p')"
    assert np.array_equal(end(write("p.py", text) + ":diagram=gw"), end("g1g2", diagram="gw"))


@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [
        ("gkba:shceme=plain", {}, "did you mean 'scheme'"),
        ("gkba:diagram=gw", {}, "does not solve the diagram gw"),
        ("g1g2:diagram=gw", {"diagram": "dsl"}, "leave one out"),
        ("gkba:scheme=plain", {"options": {"scheme": "gregory"}}, "leave one out"),
        ("gemm", {}, "is a kernel, not a propagator"),
        ("./absent.py", {}, "no such file"),
        ("gkba@", {}, "names no revision"),
        ("gkba", {"kernel": "gemm@HEAD"}, "needs a process of its own"),
        ("gkba", {"options": [1]}, "must be a mapping"),
        (7, {}, "a propagator is a name"),
    ],
)
def test_a_bad_name_is_refused_with_its_cause(name, more, cause):
    with pytest.raises(nb.InputError, match=cause):
        end(name, **more)


def test_files_and_options_are_checked_timed_and_judged(cli):
    right, wrong = write("right.py", MINE), write("wrong.py", WRONG)
    assert [cli("check", "--propagators", each)[0] for each in (right, wrong)] == [0, 1]
    results = nb.measure(propagators=["gkba:scheme=plain", "g1g2:diagram=gw", wrong], steps=5, sizes=3, processes=1)
    assert {(run.propagator, run.status) for run in results.runs} == {
        ("gkba:scheme=plain", "ok"),
        ("g1g2:diagram=gw", "ok"),
        (wrong, "wrong"),
    }
    # The plain scheme is of first order, so its options did reach the run.
    errors = [run.error for run in results.runs if (run.propagator, run.study) == ("gkba:scheme=plain", "precision")]
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)
    assert cli("versus", right, wrong, "--sizes", 3, "--steps", 5, "--time", 1)[0] == 1
    write(
        "test_it.py", f"import pytest\n@pytest.mark.negfbench({wrong!r})\ndef test(negfbench_check): negfbench_check()"
    )
    assert "failed" in python("-m", "pytest", "-q", "-x").stdout


def test_a_plugin_is_checked_once_for_all_its_runners(monkeypatch):
    checked = []
    monkeypatch.setattr(conditions, "admit", lambda candidate, *_: checked.append(candidate.plugin))
    nb.measure(propagators="g1g2", diagrams=["gw", "dsl"], couplings=0.5, sizes=3, steps=5, processes=1)
    assert checked.count("g1g2") == 1


def test_run_overlays_options_and_files_and_resumes_them(cli):
    names = f"gkba,gkba:scheme=plain,{write('deep/mine.py', MINE)}"
    code, out, _ = cli("run", "hubbard", "--size", 4, "--steps", 8, "--propagator", names, "--out", "r.h5")
    assert (code, "gkba:scheme=plain" in out, nb.load_run("r-mine.h5").settings["propagator"]) == (
        0,
        True,
        "./deep/mine.py",
    )
    resume = ("run", "hubbard", "--size", 4, "--steps", 12, "--resume", "--out")
    assert cli(*resume, "r-gkba-scheme=plain.h5")[0] == 0
    assert nb.load_run("r-gkba-scheme=plain.h5").settings["options"] == {"scheme": "plain"}
    assert "it has options" in cli(*resume, "r-gkba.h5", "--propagator", "gkba:scheme=plain")[2]


def test_a_file_as_of_a_revision():
    write("p.py", MINE)
    commit_all(".")
    write("p.py", WRONG)
    assert np.abs(end("./p.py@HEAD") - end("gkba")).max() < 1e-12 < 1e-5 < np.abs(end("./p.py") - end("gkba")).max()


def test_versus_takes_gf2_and_diagrams(cli, monkeypatch):
    monkeypatch.setattr("negfbench.harness.timing.versus.FEWEST_PAIRS", 2)

    def workloads(*arguments):
        code, out, err = cli("versus", *arguments, "--time", 1, "--threshold", 1000, "--json")
        assert code == 0, err
        return json.loads(out)["workloads"]

    (solve,) = workloads("einsum", "gemm", "--gf2", 5, "--interactions", "hubbard", "--sizes", 2)
    assert (solve["workload"], solve["ratio"] > 0) == ("GF2 of hubbard at β = 5, N_b = 2", True)
    (run,) = workloads("g1g2:diagram=gw", "g1g2:diagram=dsl", "--diagrams", "--sizes", 4)
    assert run["workload"] == "gw and dsl, hubbard at coupling 0.5, N_b = 4" and run["new_error"] < run["old_error"]


def test_a_variant_that_keeps_its_name_is_still_held_to_its_peer():
    variant = replace(nb.propagators()["g1g2"], evolve=g1g2_with_a_wrong_phase(size=6), diagrams=["gw"])
    assert "agreement general" in [check.name for check in checks_by_name([variant])]
    assert nb.versus("g1g2", variant, diagrams=["gw"], seconds=1)[0].verdict == "wrong"


def test_the_gate_covers_every_benchmark():
    gates = {suite.name: dict(suite.gate()) for suite in installed_suites()}
    assert gates.keys() == nb.benchmarks().keys() and all(gates.values())
    assert set(gates["diagrams"]["g1g2"]["diagrams"]) == {"gw", "t-matrix", "dsl"}


def test_a_function_of_the_self_energy_needs_no_registering():
    def mine(v, G, Gbar):
        T = np.einsum("irpn,sr,pq,nm->imqs", v, Gbar, G, G)
        return np.einsum("imqs,mqsj->ij", T, 2 * v - v.swapaxes(0, 1))

    def gemm(v, G, Gbar):
        return 2 * mine(v, G, Gbar)

    results = nb.measure(iter([mine, gemm, "gemm"]), ["general"], [3], batches=[1], processes=1)
    assert [(cell.kernel, cell.status) for cell in results.cells] == [
        ("mine", "ok"),
        ("gemm", "wrong"),
        ("gemm (2)", "ok"),
    ]
    assert nb.versus(mine, gemm, sizes=3, batches=1)[0].verdict == "wrong" and not nb.check(gemm).ok
