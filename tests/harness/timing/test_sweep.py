import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import g1g2_with_a_wrong_phase, write
from negfbench.harness.candidates import provenance
from negfbench.harness.results.file import with_short_paths
from negfbench.harness.results.tables import fits
from negfbench.host.paths import shortened
from negfbench.host.ranks import usable_cores
from negfbench.suites import runs as workload


def test_a_notebook_function_on_an_own_interaction():
    def mine(U, G, Gbar):
        scratch = np.ones(2**20)
        return np.outer(U, U) * G * G * Gbar.T * scratch[0]

    nb.register(mine, kinds="diagonal")
    results = nb.measure(
        ["mine", "einsum"], {"my chain": nb.Diagonal([1, 2, 3])}, batches=[1], seed=3, processes=2, out="r.json"
    )
    row = next(row for row in results.rows() if row["kernel"] == "mine")
    assert (row["interaction"], row["size"], row["status"]) == ("my chain", 3, "ok")
    assert row["error"] < 1e-14
    assert row["peak_bytes"] == pytest.approx(2**23, rel=0.01)
    assert results.settings["seed"] == 3
    assert results.software["numpy"] == np.__version__
    assert nb.load_results("r.json") == with_short_paths(results)


def test_a_slow_kernel_drops_out_without_being_run_at_full_size():
    (cell,) = nb.measure(["loop"], ["general"], [32], budget=0.05).cells
    assert cell.status == "skipped"
    assert "budget" in cell.detail


def test_a_kernel_that_goes_wrong_after_its_first_call_is_caught():
    def factory(interaction):
        sigma, calls = nb.self_energy(interaction, "einsum"), []
        return lambda G, Gbar: calls.append(0) or sigma(G, Gbar) * (len(calls) < 3)

    nb.register(nb.Kernel(name="lazy", factory=factory))
    assert nb.measure(["lazy"], ["general"], [3], batches=[1]).cells[0].status == "wrong"


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_a_kernel_that_takes_more_threads_is_not_timed():
    def factory(interaction):
        import threadpoolctl

        threadpoolctl.threadpool_limits(2)
        return nb.self_energy(interaction, "einsum")

    nb.register(nb.Kernel(name="greedy", factory=factory))
    assert "2 threads" in nb.measure(["greedy"], ["general"], [3], batches=[1]).cells[0].detail


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sizes": [0]}, "size"),
        ({"sizes": [5000]}, "GiB"),
        ({"interactions": ["genral"]}, "did you mean 'general'"),
        ({"threads": 10**6}, "cores"),
        ({"processes": 0}, "processes"),
        ({"kernels": []}, "no kernel"),
    ],
)
def test_bad_sweeps_are_refused(arguments, cause):
    with pytest.raises(nb.InputError, match=cause):
        nb.measure(**arguments)


def test_propagators_are_swept_and_a_wrong_one_is_never_timed():
    def evolve(problem):
        for _ in range(problem.steps):
            yield nb.Steps(rho=problem.rho0, correlation_energy=0.0)

    nb.register(nb.Propagator(name="still", evolve=evolve, takes_kernel=False))
    results = nb.measure(propagators=["g1g2", "gkba", "still"], steps=[10, 20], sizes=[3, 4], processes=1)
    assert not results.cells
    assert {(run.propagator, run.status) for run in results.runs} == {
        ("g1g2", "ok"),
        ("gkba", "ok"),
        ("still", "wrong"),
    }
    for name in ("g1g2", "gkba"):
        errors = [run.error for run in results.runs if (run.propagator, run.study) == (name, "precision")]
        assert errors[0] > 10 * errors[1] > 100 * errors[2] > 0
    assert len(fits(results)) == 4
    assert list(nb.figures(results)) == ["propagators"]


def test_a_propagator_that_is_wrong_only_beyond_its_checks_gets_no_time():
    right, evolve = nb.propagators()["g1g2"], g1g2_with_a_wrong_phase(size=9)
    nb.register(nb.Propagator(name="off", evolve=evolve, takes_kernel=False, equations="gkba", options=right.options))
    results = nb.measure(propagators=["off"], steps=[5], sizes=[4, 9], processes=1)
    good, bad = (run for run in results.runs if run.study == "size")
    assert (good.status, bad.status, bad.samples) == ("ok", "wrong", [])
    assert "final ρ differs" in bad.detail


def test_an_untimed_run_is_made_once_for_each_system(monkeypatch):
    """This case has one N_b whatever its size, so only the size tells its systems apart."""
    hubbard, made, untimed_end = nb.cases()["hubbard"], [], workload.untimed_end

    def build(size):
        setup = hubbard.build(4)
        return replace(setup, system=nb.System(setup.system.h, nb.Diagonal([size / 8] * 4), 4))

    nb.register(replace(hubbard, name="fixed", build=build, size=4))
    monkeypatch.setattr(workload, "untimed_end", lambda *given: made.append(given[1].options) or untimed_end(*given))
    results = nb.measure(propagators=["gkba", "g1g2"], case="fixed", sizes=[4, 8], steps=[10], processes=1)
    assert [run.error < 1e-6 for run in results.runs if (run.propagator, run.study) == ("gkba", "size")] == [True] * 2
    assert made.count({"tolerance": 1e-12}) == 1
    assert {run.study for run in results.runs if run.ok and run.error is not None} == {"steps", "size", "precision"}


def test_a_sweep_resumes_with_files_of_the_users_that_lie_outside_its_folder(tmp_path, monkeypatch):
    """Such as those of a package that pip has installed from a folder. Results hold their paths shortened."""
    paths = [Path(write(name, "one")).absolute() for name in ("work/kernel.py", "python/lib/mine.py", "beside.py")]
    monkeypatch.chdir("work")
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "python"))
    stored = shortened({str(path): provenance._digest(path) for path in paths})
    assert list(stored) == ["./kernel.py", "<python>/lib/mine.py", "../beside.py"]
    files = provenance.UsersFiles(stored, tmp_path / "results/elsewhere")
    assert files.changed() is None
    paths[1].write_text("two")
    assert files.changed() == "<python>/lib/mine.py"
