import csv
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT
from negfbench.physics.inputs.case_file import read_case_file

CHAIN = '[system]\nlattice = "chain"\nsites = 4\nU = 1\nelectrons = 4\n'


def read(text, encoding="utf-8"):
    Path("case.toml").write_bytes(text.encode(encoding))
    job = read_case_file(Path("case.toml"))
    return job.schedule.applied_to(job.start(False).setup, dt=0.05)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.stem)
@pytest.mark.draws
@pytest.mark.slow
def test_examples_run(example, cli):
    assert cli("run", example)[::2] == (0, "")
    run = nb.load_run(f"{example.stem}.h5")
    with open(f"{example.stem}.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["occupation_1"]) for row in rows] == run.occupations[:, 1].tolist()
    assert np.ptp(run.particle_number) < 1e-6
    assert np.abs(run.rho - run.rho[0]).max() > 1e-4
    observables = {"quench": "<left>", "pulse": "spectral_function", "neel": "magnetisation", "pump": "current_x"}
    expected = observables.get(example.stem, "absorption")
    assert expected in run.observables


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_people_save_it(encoding):
    saved = read(("# Größe\n\n" + CHAIN).replace(" = ", "\t=\xa0").replace("\n", " \r\n"), encoding)
    np.testing.assert_array_equal(saved.rho0, read(CHAIN).rho0)


def test_lattices():
    ring = read('[system]\nlattice="ring"\nsites=4\nU=2\nV="ohno"\nhopping=-0.5\n[initial]\noccupations=0.5')
    np.testing.assert_allclose(ring.system.h[0], [0, -0.5, 0, -0.5])
    np.testing.assert_allclose(ring.system.interaction.V[0], 2 / np.sqrt([1, 2, 5, 2]))
    own = read('[system]\nlattice="matrix"\nhopping=[[0,2],[2,0]]\nU=[1,3]\npotential=[0,1]\nelectrons=2')
    assert (own.system.h.tolist(), own.system.interaction.U.tolist()) == ([[0, 2], [2, 1]], [1, 3])


def test_paths_are_relative_to_the_file():
    Path("deep").mkdir()
    np.savez("deep/s.npz", h=np.diag([0, 5]), U=[1, 2], n_electrons=2)
    Path("deep/c.toml").write_text('[system]\nnpz = "s.npz"')
    assert read_case_file(Path("deep/c.toml")).start(False).ground_state.energy == pytest.approx(1)


def test_a_confining_potential_shapes_only_the_start():
    setup = read(CHAIN + "[initial]\npotential = [0, 0, 500, 500]")
    np.testing.assert_allclose(setup.rho0.diagonal(), [1, 1, 0, 0], atol=1e-4)
    assert not setup.system.h.diagonal().any()


def test_pulses_quenches_and_switching():
    text = '[[pulse]]\noperator="x"\namplitude=2\ntime=3\nwidth=0.5\nfrequency=4\n'
    text += "[[quench]]\noperator=[1,0,0,0]\nstrength=7\ntime=10\n[switching]\nduration=4\nmean_field=true"
    setup = read(CHAIN + text)
    assert setup.drive(3.5)[0, 0] == pytest.approx(-1.5 * 2 * np.exp(-0.5) * np.cos(2))
    assert [setup.drive(t)[0, 0] for t in (9.9, 10)] == pytest.approx([0, 7])
    assert [setup.ramp(t) for t in (0, 2, 4, 9)] == pytest.approx([0, 0.5, 1, 1])
    assert setup.ramp_mean_field


@pytest.mark.parametrize("time", [0, 2])
def test_the_spectrum_of_a_free_dimer(time, cli):
    """One line at ω = 2 with the oscillator strength 2 · 2ω |⟨1|x|0⟩|² = 2, whenever the kick comes."""
    system = '[system]\nlattice="chain"\nsites=2\nU=0\nelectrons=2\n[run]\npropagator="g1g2"\ndt=0.2\nsteps=300\n'
    Path("dimer.toml").write_text(f'{system}[[kick]]\noperator="x"\nstrength=0.01\ntime={time}')
    assert cli("run", "dimer.toml")[0] == 0
    omega, spectrum = np.loadtxt("dimer-absorption.csv", delimiter=",", skiprows=1).T
    assert omega[spectrum.argmax()] == pytest.approx(2, abs=0.01)
    assert np.trapezoid(spectrum[omega < 4], omega[omega < 4]) == pytest.approx(2, rel=5e-3)


def test_an_operators_name_stays_text(cli):
    Path("c.toml").write_text(CHAIN + "[operators]\n'=a/b.$\\x$' = [1, 1, 1, 1]\n[run]\nsteps = 2")
    assert cli("run", "c.toml")[0] == 0
    assert nb.load_run("c.h5").observables["<=a/b.$\\x$>"] == pytest.approx([4] * 3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[sytem]", "did you mean 'system'"),
        (CHAIN + "[run]\nstep = 3", "did you mean 'steps'"),
        (CHAIN + "[run]\ndt = \"__import__('os').mkdir('ran')\"", "run.dt must be a finite real number"),
        (CHAIN + "[run]\ndt = true", "run.dt must be"),
        (CHAIN + "[run]\ndt = 0,1", "line 7"),
        (CHAIN + 'fcidump = "x"', "exactly one of"),
        (CHAIN + 'order = "chemist"', "does not go with"),
        (CHAIN + "[initial]\noccupations = [2, 2, 0, 0]", "one spin"),
        (CHAIN + "[initial]\noccupations = [1, 0, 0, 0]", "hold 2 electrons"),
        (CHAIN + '[[kick]]\noperator = "y"\nstrength = 1', "unknown operator 'y'"),
        (CHAIN + '[[kick]]\noperator = "x"', "kick.strength is missing"),
        (CHAIN + "[output]\nspectrum = true", "needs one"),
        (CHAIN.replace("4\nU", "10000000\nU"), "GiB"),
        ('[system]\nfcidump = "absent"', "cannot read"),
        ("version = 2\n" + CHAIN, "upgrade"),
        ('version = "1"\n' + CHAIN, "plain number"),
    ],
)
def test_mistakes_are_named(text, cause):
    with pytest.raises(nb.InputError, match=cause):
        read(text)
    assert not Path("ran").exists()


def test_fcidump_on_the_command_line(cli):
    dump = ROOT / "examples/h2.fcidump"
    code, out, _ = cli("run", dump, "--steps", 5, "--propagator", "gkba,exact", "--kernel", "einsum")
    assert code == 0
    assert all(text in out for text in ("8-fold", "-1.1167", "stable minimum", "max Δρ from exact"))
    assert [nb.load_run(f"h2-{name}.h5").kernel for name in ("gkba", "exact")] == ["einsum", None]
    assert cli("bench", "--system", dump, "--kernels", "einsum", "--batches", 1, "--out", "b.json")[0] == 0
    assert nb.load_results("b.json").cells[0].group == ("h2.fcidump", 2, 1)


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("U = 1.d0", "write 1.0"),
        ("U = [1, 2.5D-1]", "write 0.25"),
        ("U = .5", "write 0.5"),
        ("U = 5.", "write 5.0"),
        ("U = 1.e-3  # small", "write 0.001"),
        ("U = 1.5 eV", "no unit such as eV"),
        ("U = 1,5", "decimal point: 1.5"),
        ("U = 1/2", "nothing is evaluated"),
        ("U = [1 2]", "commas"),
        ("U = True", "write true"),
        ("U = 1 ! on site", "starts with #"),
        ("lattice = chain", "quotes: 'chain'"),
        ("lattice = “chain”", "straight quotes"),
        (r'fcidump = "C:\Users\me\h2.fcidump"', "single quotes"),
        (r'fcidump = "runs\new\fcidump"', "single quotes"),
        ('lattice = "matrix"\nU = 1\nhopping = [-1, -0.5, -1]', "list of rows"),
    ],
)
def test_a_slip_in_toml_comes_with_its_mend(line, mend):
    with pytest.raises(nb.InputError) as caught:
        read(f"[system]\n{line}\n")
    assert mend in str(caught.value)


def test_a_path_may_start_at_home_or_come_from_windows(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(ROOT / "examples"))
    Path("deep").mkdir()
    Path("deep/h2").write_text((ROOT / "examples/h2.fcidump").read_text())
    for path in ("~/h2.fcidump", r"deep\h2"):
        assert read(f"[system]\nfcidump = '{path}'").system.size == 2


def lattice(keys):
    return read(f"[system]\nU = 4\n{keys}\n[initial]\noccupations = 0.5").system


def test_a_square_lattice_with_neighbours():
    system = lattice('lattice = "square"\nsites = [2, 3]\nneighbours = [1, 0.25]')
    assert system.h[0].tolist() == [0, -1, 0, -1, 0, 0]
    assert system.interaction.V[0].tolist() == [4, 1, 0, 1, 0.25, 0]
    assert system.operators["y"].diagonal().tolist() == [-1, 0, 1] * 2
    torus = lattice('lattice = "square"\nsites = [3, 4]\nperiodic = true\nV = 1')
    assert set(torus.h.sum(axis=1)) == {-4} and set(torus.interaction.V.sum(axis=1)) == {8}
    assert lattice('lattice = "ring"\nsites = 4\nV = 0.5').interaction.V[0].tolist() == [4, 0.5, 0, 0.5]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('lattice = "square"\nsites = 4', "two sides"),
        ('lattice = "square"\nsites = [2, 3]\nperiodic = true', "at least 3"),
        ('lattice = "square"\nsites = [100000, 100000]', "100"),
        ('lattice = "chain"\nsites = 4\nperiodic = true', "is a ring"),
        ('lattice = "chain"\nsites = 3\nneighbours = [1, 1, 1]', "2 distances"),
        ('lattice = "chain"\nsites = 3\nneighbours = 1\nV = 1', "neighbours"),
    ],
)
def test_a_lattice_that_cannot_be(keys, words):
    with pytest.raises(nb.InputError, match=words):
        lattice(keys)


def test_a_square_lattice_runs(cli):
    keys = 'lattice = "square"\nsites = [2, 3]\nU = 1\nV = 0.25\n[initial]\noccupations = [1, 1, 1, 0, 0, 0]'
    Path("s.toml").write_text(f"[system]\n{keys}")
    assert cli("run", "s.toml", "--steps", 20, "--dt", 0.02)[::2] == (0, "")
    run = nb.load_run("s.h5")
    assert np.ptp(run.observables["<x>"]) > 0.1 and np.abs(run.observables["<y>"]).max() < 1e-10
