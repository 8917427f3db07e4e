"""Python does what the command does."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, cell, chain, chain_case, lih, results_of
from negfbench.toolkit import sample_interaction

KICKED = '[initial]\nequilibrium = true\n[[kick]]\noperator = "x"\nstrength = 0.001\n[run]\ndt = 0.2\nsteps = 100'


def test_run_case_gives_the_files_of_the_command_or_none(cli):
    case = chain_case(KICKED)
    unsaved = nb.run_case(case, propagator="exact")
    assert [path.name for path in Path().iterdir()] == [case]
    assert cli("run", case, "--propagator", "exact", "--out", "a/s.h5")[0] == 0
    nb.run_case(Path(case), propagator="exact", out="b/s.h5", steps=40)
    with pytest.raises(nb.InputError, match="exists; go on with it"):
        nb.run_case(case, propagator="exact", out="b/s.h5")
    resumed = nb.run_case(case, out="b/s.h5", resume=True)
    assert {path.name for path in Path("a").iterdir()} == {path.name for path in Path("b").iterdir()}
    assert_same_run("a/s.h5", "b/s.h5", extended=True)
    for run in (unsaved, resumed):
        np.testing.assert_allclose(
            run.observables["absorption"], nb.load_run("a/s.h5").observables["absorption"], atol=1e-3
        )


def test_several_solvers_give_a_list_and_a_blow_up_waits_for_all():
    seen = []
    runs = nb.run_case("hubbard", size=2, steps=4, propagator="g1g2,exact", progress=lambda *both: seen.append(both))
    assert ([run.settings["propagator"] for run in runs], seen.count((4, 4))) == (["g1g2", "exact"], 2)

    def evolve(problem):
        yield nb.Steps(rho=100 * problem.rho0, correlation_energy=0.0)

    nb.register(nb.Propagator(name="wild", evolve=evolve, takes_kernel=False))
    with pytest.raises(nb.BlowUp, match="without bound"):
        nb.run_case("hubbard", size=2, steps=4, propagator=["wild", "exact"], out="r.h5")
    assert len(nb.load_run("r-exact.h5").times) == 5


@pytest.mark.parametrize(
    "bad",
    [
        {"steps": "many"},
        {"dt": "short"},
        {"stride": 0},
        {"switch_on": -1},
        {"equilibrium": 20},
        {"equilibrium": True, "state": "s.h5"},
        {"options": ["tolerance"]},
        {"propagator": len},
        {"diagram": "gww"},
        {"resume": True},
        {"progress": "yes"},
        {"size": 2.5},
    ],
    ids=str,
)
def test_a_bad_keyword_is_named(bad):
    with pytest.raises(nb.InputError, match=next(iter(bad))):
        nb.run_case("hubbard", **bad)


KILLED = """
import os, sys, negfbench as nb

def progress(done, steps):
    if done == 20:
        os.kill(os.getpid(), int(sys.argv[1]))

setup = nb.cases()["hubbard"].build(2)
nb.propagate(setup.system, setup.rho0, 0.05, 40, "gkba", "einsum", out="r.h5", checkpoint_every=0, progress=progress)
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_run_that_is_killed_in_python_resumes_exactly(number):
    assert subprocess.run([sys.executable, "-c", KILLED, str(int(number))]).returncode == -number
    assert nb.load_run("r.h5").settings["steps_done"] == (19 if number == signal.SIGKILL else 20)
    setup = nb.cases()["hubbard"].build(2)
    arguments = (setup.system, setup.rho0, 0.05, 40, "gkba", "einsum")
    with pytest.raises(nb.InputError, match="the drive has changed"):
        nb.propagate(*arguments, drive=lambda t: t * setup.system.h, out="r.h5", resume=True)
    np.testing.assert_array_equal(nb.propagate(*arguments, out="r.h5", resume=True).rho, nb.propagate(*arguments).rho)


def test_an_interrupt_in_a_notebook_saves_first():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match=r"r\.h5 holds the run so far"):
            nb.propagate(*chain(), 0.1, 20, out="r.h5", progress=lambda *_: signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert nb.load_run("r.h5").settings["steps_done"] == 5


def test_a_saved_run_comes_back_and_keeps_its_own_checkpoint():
    run = nb.propagate(*chain(), 0.1, 8, "kbe", out="own.h5")
    for name in ("own.h5", "copy.h5"):
        run.save(name, force=True)
        again = nb.load_run(name)
        assert again.settings == run.settings
        np.testing.assert_array_equal(nb.green_function(again, "lesser"), nb.green_function(run, "lesser"))
    assert len(nb.propagate(*chain(), 0.1, 10, "kbe", out="own.h5", resume=True).times) == 11
    with pytest.raises(nb.InputError, match="has no checkpoint"):
        nb.propagate(*chain(), 0.1, 10, "kbe", out="copy.h5", resume=True)


def test_figures_show_in_a_notebook_without_pyplot():
    run, other = nb.run_case(chain_case(KICKED), propagator=["exact", "g1g2"])
    energies, strengths = lines = nb.absorption_lines(run, np.diag([-1.5, -0.5, 0.5, 1.5]), 1e-3)
    for figure in (lines.plot(), run.plot("absorption"), run.plot(beside=other)):
        marks = [line.get_xydata() for axes in figure.axes for line in axes.lines if line.get_linestyle() == "None"]
        assert max(marks[0].tolist(), key=lambda mark: mark[1]) == pytest.approx(
            [energies[strengths.argmax()], strengths.max()], rel=1e-3
        )
    two_time = nb.propagate(*chain(), 0.1, 8, "kbe")
    assert "occupied part" in [text.get_text() for text in two_time.plot().legends[0].get_texts()]
    results = results_of(cell("gemm", 4, 1e-5), cell("gemm", 8, 1e-4))
    for figure in (lines.plot(), results.plot()):
        assert figure._repr_png_().startswith(b"\x89PNG")
    for refused in (lambda: two_time.plot("absorption"), lambda: run.plot("spectrum"), lambda: results.plot("none")):
        with pytest.raises(nb.InputError):
            refused()


def systems():
    odd = {name: np.diag([1.0, 2, 3]) for name in ("h", "file", "a/b", "spin")}
    complex_ = nb.System(np.eye(3), sample_interaction("general-complex", 3), 2, -1.5, operators=odd, notes=["a note"])
    return [lih(), chain()[0], nb.in_spin_orbitals(chain()[0], 3, spin=1), complex_]


@pytest.mark.parametrize("index", range(4))
def test_a_saved_system_is_read_back_whole(index):
    system = systems()[index]
    system.save("s.npz")
    again = nb.read_npz("s.npz")
    for name in ("n_electrons", "e_core", "spin", "spin_orbitals", "notes"):
        assert getattr(again, name) == getattr(system, name)
    assert (again.interaction.kind, list(again.operators)) == (system.interaction.kind, list(system.operators))
    np.testing.assert_array_equal(again.interaction.dense(), system.interaction.dense())
    np.testing.assert_array_equal([again.h, *again.operators.values()], [system.h, *system.operators.values()])


def test_the_command_needs_no_options_for_a_saved_system(cli):
    system = nb.in_spin_orbitals(lih(), 3, spin=1)
    system.save("ion.npz")
    assert cli("run", "ion.npz", "--steps", 2)[::2] == (0, "")
    run = nb.load_run("ion.h5")
    assert (run.energy[0], run.observables["<Sz>"][0]) == pytest.approx((nb.hartree_fock(system).energy, 0.5))
    Path("c.toml").write_text('[system]\nnpz = "ion.npz"\nspin = -1')
    assert nb.run_case("c.toml", steps=1).observables["<Sz>"][0] == pytest.approx(-0.5)
    with pytest.raises(nb.InputError, match=r"such as ion\.npz"):
        system.save("ion.h5")


@pytest.mark.filterwarnings("ignore:the energy should be constant")
def test_runs_of_one_propagator_are_told_apart_in_a_plot():
    first, *others = (nb.propagate(*chain(), 0.01, 2, name) for name in ("gkba:scheme=plain", "gkba", "gkba"))
    (legend,) = first.plot("time", beside=others).legends
    assert [text.get_text() for text in legend.get_texts()] == ["gkba:scheme=plain", "run 2, gkba", "run 3, gkba"]
