"""A job that is given no option finds the right answer, or says that it has none."""

import json
import signal
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, chain, chain_case, held_once_saved
from negfbench.physics.run import parts as works
from negfbench.physics.run import settings as grid

KICK = '[[kick]]\noperator = "{}"\nstrength = 0.001\n'
X_KICK = KICK.format("x")
PULSE = '[[pulse]]\noperator = "x"\namplitude = 0.3\nfrequency = 2.0\ntime = 8\nwidth = 2\n'
# The GKBA leaves [0, 1] after this quench, and pairs stops.
QUENCH = "[initial]\noccupations = [1, 1, 0, 0]\n[run]\nuntil = 50\n"
MOLECULES = {
    "be": ("Be 0 0 0", "6-31g"),
    "h4": ("H 0 0 0; H 0 0 1; H 0 0 2; H 0 0 3", "6-31g"),
    "nh3": ("N 0 0 0.1162; H 0 0.9397 -0.2711; H 0.8138 -0.4699 -0.2711; H -0.8138 -0.4699 -0.2711", "sto-3g"),
    "lih": ("Li 0 0 0; H 0 0 1.6", "sto-3g"),
}


def molecule(name, **options):
    atoms, basis = MOLECULES[name]
    return nb.from_pyscf(pytest.importorskip("pyscf").M(atom=atoms, basis=basis, verbose=0).RHF().run(), **options)


def kicked(system, axes):
    system.save("m.npz")
    Path("m.toml").write_text('[system]\nnpz = "m.npz"\n' + "".join(map(KICK.format, axes)))
    return "m.toml"


def square(more, sides=(2, 3), U=2.0):
    system = f'[system]\nlattice = "square"\nsites = {list(sides)}\nU = {U}\nelectrons = {np.prod(sides)}\n'
    Path("c.toml").write_text(system + more)
    return "c.toml"


def assert_has_lines(lines, expected, within):
    assert lines.strengths.min() > 0
    for energy, strength in expected:
        nearest = np.abs(lines.energies - energy).argmin()
        assert lines.energies[nearest] == pytest.approx(energy, abs=within)
        assert lines.strengths[nearest] == pytest.approx(strength, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "line"), [("be", (0.2417, 1.43)), ("h4", (0.3710, 3.91))])
def test_a_molecule_and_a_kick_give_the_line_of_fci(name, line):
    run = nb.run_case(kicked(molecule(name), "z"))
    assert (run.settings["equations"], run.settings["initial"]["kind"]) == ("pairs", "pairs")
    assert_has_lines(nb.absorption_lines(run), [line], 0.005)


@pytest.mark.slow
def test_three_kicks_give_each_spectrum_and_that_of_the_gas():
    """The core is frozen to save time, which moves these lines by under 0.001."""
    run = nb.run_case(kicked(molecule("nh3", frozen_core=1), "xyz"))
    mean = nb.absorption_lines(run)
    assert_has_lines(mean, [(0.802, 0.47), (0.912, 1.85), (1.038, 0.33)], 0.015)
    assert_has_lines(replace(mean, table=run.observables["absorption_lines <z>"]), [(1.038, 0.98)], 0.005)
    curves = [run.observables[f"absorption <{axis}>"] for axis in "xyz"]
    np.testing.assert_allclose(run.observables["absorption"], np.mean(curves, axis=0))


def test_each_of_several_kicks_gives_what_it_would_alone_with_any_stride(cli):
    options = "--propagator", "exact", "--steps", 600, "--dt", 0.1
    both = square(X_KICK + KICK.format("y"), U=1)
    code, out, _ = cli("run", both, *options, "--stride", 30)
    assert (code, "lines of the kick y" in out, "mean" in out) == (0, True, False)
    together = nb.load_run("c.h5").observables
    assert Path("c-absorption.csv").read_text().startswith("omega,absorption <x>,absorption <y>")
    assert "absorption <y>," in Path("c-lines.csv").read_text()
    for axis in "xy":
        alone = nb.run_case(square(KICK.format(axis), U=1), propagator="exact", steps=600, dt=0.1)
        np.testing.assert_allclose(together[f"absorption <{axis}>"], alone.observables["absorption"], atol=1e-3)


def test_a_run_of_kicks_that_acted_together_resumes_as_one():
    two, options = X_KICK + X_KICK, {"equilibrium": False, "propagator": "g1g2"}
    nb.run_case(chain_case(two + "[output]\nspectrum = false"), steps=10, out="r.h5", **options)
    run = nb.run_case(chain_case(two), steps=20, out="r.h5", resume=True)
    assert (len(run.times), "initial" in run.settings, run.observables.keys() & {"absorption <1>"}) == (
        21,
        False,
        set(),
    )


def test_a_pulse_starts_at_rest_stays_physical_and_is_outlasted():
    run = nb.run_case(square(PULSE))
    assert run.times[-1] > 18 and np.abs(run.natural_occupations - 0.5).max() <= 0.5
    assert np.abs(run.rho[run.times < 0.5] - run.rho[0]).max() < 1e-4


@pytest.mark.parametrize(
    ("more", "options", "is_at_rest"),
    [
        ("", {}, True),
        ("", {"propagator": "kbe"}, True),
        ("", {"equilibrium": False}, False),
        ("", {"switch_on": 1}, False),
        ("[initial]\nequilibrium = false", {}, False),
        ("[initial]\nequilibrium = false", {"equilibrium": True}, True),
        ("[initial]\npotential = [1, 0, 0, 0]", {}, False),
        ("[switching]\nduration = 1", {}, False),
    ],
)
def test_only_a_job_that_gives_no_start_starts_at_rest(more, options, is_at_rest):
    run = nb.run_case(chain_case(PULSE + more), until=2.5, **options)
    assert ("initial" in run.settings) == is_at_rest


def test_a_solver_that_has_no_state_says_how_to_do_without(cli):
    Path("c.toml").write_text(
        '[system]\nlattice = "ring"\nsites = 4\nU = 0\nelectrons = 4\n[operators]\nx = [1, 0, 0, 0]\n' + X_KICK
    )
    code, _, message = cli("run", "c.toml", "--propagator", "kbe")
    assert (code, "without a gap" in message, "--equilibrium false" in message) == (2, True, True)


def test_a_solver_that_leaves_the_physical_gives_way_to_the_next(cli):
    code, out, message = cli("run", chain_case(QUENCH, U=2))
    assert (code, "left [0, 1]; the job starts again with exact" in message, "schroedinger" in out) == (0, True, True)
    run = nb.load_run("c.h5")
    assert (run.times[-1], list(run.settings["given_up"])) == (50, ["gkba"])
    np.testing.assert_allclose(run.rho, nb.run_case("c.toml", propagator="exact").rho, atol=1e-9)


def test_a_named_solver_and_the_papers_cases_are_never_swapped():
    for case, options in ((chain_case(QUENCH, U=2), {"propagator": "g1g2"}), ("hubbard", {"size": 4, "until": 100})):
        with pytest.warns(nb.PhysicsWarning, match="leave"):
            assert nb.run_case(case, **options).settings["equations"] == "gkba"


def test_a_job_with_no_solver_left_fails_with_the_run_so_far(cli, monkeypatch):
    monkeypatch.setattr(works, "AFFORDABLE_SECONDS", 0)
    monkeypatch.setattr(works, "AFFORDABLE_FACTOR", 1)
    code, _, message = cli("run", chain_case(QUENCH, U=2))
    assert (code, "no other solver is left" in message, "exact would take" in message) == (1, True, True)
    assert 0 < nb.load_run("c.h5").times[-1] < 50


def test_a_job_that_is_killed_goes_on_to_the_next_solver_but_an_extended_run_keeps_its_own(cli):
    with held_once_saved(["run", chain_case(QUENCH, U=2), "--out", "r.h5"], "r.h5"):
        pass
    assert nb.load_run("r.h5").settings["equations"] == "gkba"
    assert cli("run", "c.toml", "--out", "r.h5", "--resume")[0] == 0
    assert nb.load_run("r.h5").settings["propagator"] == "exact"
    assert cli("run", "c.toml", "--out", "short.h5", "--until", 0.5)[::2] == (0, "")
    assert "leave [0, 1]" in cli("run", "c.toml", "--out", "short.h5", "--resume")[2]
    assert nb.load_run("short.h5").settings["equations"] == "gkba"


def test_no_lines_are_drawn_from_an_unphysical_run(cli):
    case = chain_case(X_KICK + QUENCH, U=2)
    assert cli("run", case, "--propagator", "exact", "--out", "r.h5")[0] == 0 and Path("r-absorption.csv").exists()
    assert "no lines are drawn" in cli("run", case, "--propagator", "g1g2", "--out", "r.h5", "--force")[2]
    run = nb.load_run("r.h5")
    assert not len(run.observables["absorption_lines"]) and not list(Path().glob("r-absorption*"))
    with pytest.warns(nb.PhysicsWarning, match="no lines are drawn"):
        assert not len(nb.absorption_lines(run, np.diag([0, 1, 2, 3]), 1e-3).table)


def close_lines():
    """Five free dimers, whose lines the first length cannot tell apart."""
    hoppings = np.kron(np.diag([1, 1.02, 1.04, 1.06, 1.08]), [[0, -1], [-1, 0]])
    system = nb.System(hoppings, nb.Diagonal([0.0] * 10), 10, operators={"z": np.diag([0.5, -0.5] * 5)})
    return kicked(system, "z")


@pytest.mark.parametrize("out", [None, "r.h5"])
def test_a_spectrum_goes_on_until_its_lines_are_sharp(out):
    run = nb.run_case(close_lines(), out=out, equilibrium=False, propagator="g1g2")
    np.testing.assert_allclose(nb.absorption_lines(run).energies, [2, 2.04, 2.08, 2.12, 2.16], atol=0.01)
    assert 8 * run.settings["steps"] > run.settings["most_steps"]
    whole = nb.run_case("m.toml", steps=run.settings["steps"], equilibrium=False, propagator="g1g2")
    np.testing.assert_allclose(run.rho, whole.rho, atol=1e-6)


def test_at_its_bound_a_spectrum_says_what_is_missing_and_how_to_go_on(cli, monkeypatch):
    monkeypatch.setattr(grid, "MOST_LENGTHENING", 1)
    message = cli("run", close_lines(), "--equilibrium=false", "--propagator=g1g2")[2]
    end = nb.load_run("m.h5").times[-1]
    assert "its bound" in message and f"--until {2 * end:g} --resume" in message
    assert cli("run", "m.toml", "--until", 2 * end, "--resume")[0] == 0
    assert nb.load_run("m.h5").times[-1] == pytest.approx(2 * end)


@pytest.mark.parametrize(
    ("run", "line", "end"),
    [
        ("dt = 0.2\nsteps = 15", "--dt 0.1", 3),
        ("steps = 20", "--dt 0.1", 1),
        ("until = 2", "--dt 0.25", 2),
        ("steps = 20", "--until 0.33", 0.33),
        ("until = 2", "--steps 4 --dt 0.1", 0.4),
        ("", "--dt 0.1", 10),
    ],
)
def test_another_dt_never_moves_the_end(cli, run, line, end):
    assert cli("run", chain_case(f"[run]\n{run}", U=0.3), *line.split())[0] == 0
    assert nb.load_run("c.h5").times[-1] == pytest.approx(end)
    assert cli("run", "c.toml", *line.split(), "--resume")[0] == 0
    assert nb.load_run("c.h5").times[-1] == pytest.approx(end)


def test_the_example_and_a_named_case_keep_their_ends():
    assert nb.run_case(ROOT / "examples/pulse.toml", dt=0.1).times[-1] == pytest.approx(30)
    assert nb.run_case("hubbard", size=2, dt=0.5, propagator="exact").times[-1] == pytest.approx(50)


@pytest.mark.parametrize(
    "line", ["--until 0", "--until nan", "--until 1e300", "--until 1 --steps 2", "--equilibrium maybe"]
)
def test_a_bad_end_or_start_is_refused(cli, line):
    assert cli("run", chain_case(), *line.split())[0] == 2


@pytest.mark.parametrize(
    ("U", "options"), [(4, {"equilibrium": {"beta": 20}}), (8, {"equilibrium": {"beta": 20}, "until": 3})]
)
def test_a_state_at_rest_stays_there_at_strong_coupling(U, options):
    run = nb.run_case(chain_case(U=U), **options)
    assert run.energy_drift < 1e-3 * chain(U=U)[0].energy_scale


def test_a_default_dt_that_lets_the_energy_drift_is_halved(monkeypatch):
    monkeypatch.setattr(grid, "step_at_rest", lambda *_: 1.0)
    run = nb.run_case(chain_case(U=4), equilibrium={"beta": 20}, until=4)
    assert (run.settings["dt"], run.times[-1], run.energy_drift < 1e-3) == (0.025, 4, True)


@pytest.mark.parametrize(("name", "energy"), [("h4", 0.4195), ("nh3", 0.2743), ("be", 0.3005)])
def test_a_thermal_state_alone_gives_the_ionisation_energy(name, energy):
    system = molecule(name)
    state = nb.equilibrium(system, "kbe")
    energies, weights = nb.spectral_lines(state, part="removal")
    assert -energies[weights > 0.1].max() == pytest.approx(energy, abs=1e-4)
    assert weights.sum() == pytest.approx(system.n_electrons / 2, rel=0.05)


def test_the_command_takes_it_from_the_state(cli):
    molecule("nh3").save("nh3.npz")
    facts = json.loads(cli("run", "nh3.npz", "--equilibrium", "--propagator=kbe", "--steps=6", "--json")[1])
    assert facts["runs"][0]["ionisation_energy"] == pytest.approx(0.2743, abs=1e-4)


def test_the_lines_of_a_state_are_those_of_its_run_for_each_part_orbital_and_spin():
    closed = chain(U=1, potential=0.4)[0]
    for system in (closed, nb.in_spin_orbitals(closed, n_electrons=3, spin=1)):
        state = nb.equilibrium(system, "kbe", beta=100.0)
        run = nb.propagate(system, state, 0.1, 250, "kbe")
        for part, orbital in (("removal", None), ("addition", None), ("total", 1)):
            with warnings.catch_warnings(action="ignore"):
                ours, theirs = (nb.spectral_lines(each, part, orbital=orbital) for each in (state, run))
            sharp = (ours.weights > 0.1) & (ours.energy_errors < 1e-3)
            distances = np.abs(ours.energies[sharp, None] - theirs.table[:, 0]).min(axis=1)
            assert sharp.any() and distances.max() < 0.025
    with pytest.raises(nb.InputError, match="no Green's function"):
        nb.spectral_lines(nb.equilibrium(closed, "exact"))


def test_a_kick_that_is_too_strong_is_named():
    system = molecule("lih", frozen_core=1)
    z, state = system.operators["z"], nb.equilibrium(system, "exact")
    strong, weak, still = (nb.propagate(system, state, 0.3, 700, "exact", kick=k * z) for k in (0.2, 0.004, 0))
    for reference in (None, still):
        with pytest.warns(nb.PhysicsWarning, match="kick is too strong"):
            nb.absorption_lines(strong, z, 0.2, reference=reference)
    assert nb.absorption_lines(weak, z, 0.004).strengths.min() > 0


def test_a_stride_changes_neither_the_solver_nor_the_lines():
    plain, strided = (nb.run_case(chain_case(X_KICK, U=1), stride=stride) for stride in (1, 300))
    assert strided.settings["propagator"] == "pairs"
    assert nb.absorption_lines(strided).energies[0] == pytest.approx(nb.absorption_lines(plain).energies[0], abs=1e-3)
    with pytest.raises(nb.InputError, match="not a multiple"):
        nb.run_case("c.toml", until=5, stride=30)


def test_a_strongly_correlated_state_goes_to_the_exact_solver():
    with pytest.warns(nb.PhysicsWarning, match="too strongly correlated for pairs"):
        run = nb.run_case(chain_case(X_KICK, U=4), out="r.h5")
    assert nb.absorption_lines(run).energies[0] == pytest.approx(3.328, abs=0.005)
    assert nb.run_case("c.toml", out="r.h5", resume=True).settings["propagator"] == "exact"


@pytest.mark.parametrize("beta", [15, 20, 40])
def test_a_pole_that_a_temperature_splits_is_one_line(beta):
    energies, weights = nb.spectral_lines(nb.equilibrium(chain(U=1)[0], "kbe", beta=beta), part="removal")
    assert (-energies[weights > 0.1].max(), weights.sum()) == pytest.approx((0.1593, 2), rel=0.02)


def test_a_stored_spectrum_outlives_a_resume_that_adds_no_step(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("negfbench.physics.trajectory.OCCUPATION_SLACK", 1.0)
        cli("run", chain_case(X_KICK + QUENCH, U=2), "--propagator", "g1g2")
    before = nb.load_run("c.h5").observables
    assert "no lines are drawn" in cli("run", "c.toml", "--propagator", "g1g2", "--resume")[2]
    for name in ("absorption", "absorption_lines"):
        np.testing.assert_array_equal(nb.load_run("c.h5").observables[name], before[name])
    assert Path("c-absorption.csv").exists()


def test_a_run_that_is_interrupted_still_halves_its_step(monkeypatch):
    def interrupt(done, _):
        if done > 10:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(grid, "step_at_rest", lambda *_: 1.0)
    options = {"equilibrium": {"beta": 20}, "until": 4, "out": "r.h5", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        nb.run_case(chain_case(U=4), progress=interrupt, **options)
    run = nb.run_case("c.toml", **options)
    assert (run.settings["dt"], run.times[-1]) == (0.025, 4)


def test_options_that_follow_a_name_hold_for_each_diagram():
    runs = nb.run_case(chain_case(), propagator="g1g2:tolerance=1e-6", diagram=["gw", "dsl"], steps=2)
    assert [run.settings["options"]["tolerance"] for run in runs] == [1e-6, 1e-6]
