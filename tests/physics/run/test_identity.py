"""A state, a checkpoint and a spectrum's reference each belong to one problem."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import chain, chain_case

H = chain()[0].h
STATES = {name: {"beta": 3.0} if name == "kbe" else {} for name in nb.propagators()}
SOLVERS = [(name, diagram) for name, each in nb.propagators().items() for diagram in each.diagrams or [None]]


def doubled(U=1.0, self_interaction=0.0, electrons=4, spin=0, h=H, e_core=0.0):
    V = np.kron([[self_interaction, U], [U, self_interaction]], np.eye(4))
    return nb.System(np.kron(np.eye(2), h), nb.Symmetric(V), electrons, e_core, spin_orbitals=True, spin=spin)


@pytest.mark.parametrize(("propagator", "diagram"), SOLVERS)
@pytest.mark.slow
def test_changing_one_part_of_a_closed_shells_problem_is_refused_or_harmless(propagator, diagram):
    system, rng = chain()[0], np.random.default_rng(0)
    state = nb.equilibrium(system, propagator, diagram=diagram, **STATES[propagator])
    for other, part in [
        (chain(0.5 + 10 ** rng.uniform(-7, 0))[0], "the interaction has changed"),
        (nb.System(H, system.interaction, 2), "number of electrons = 4, not 2"),
        (nb.System(np.eye(2), nb.Diagonal([0.5] * 2), 4), "N_b = 4, not 2"),
    ]:
        with pytest.raises(nb.InputError, match=part):
            nb.propagate(other, state, 0.05, 8, propagator)
    shifted = nb.System(H, system.interaction, 4, rng.uniform())
    runs = [nb.propagate(each, state, 0.05, 8, propagator) for each in (system, shifted)]
    assert np.abs(runs[0].rho - runs[1].rho).max() < 1e-7


@pytest.mark.parametrize(("propagator", "diagram"), [each for each in SOLVERS if each[0] != "pairs"])
@pytest.mark.slow
def test_changing_one_part_of_a_states_problem_is_refused_or_harmless(propagator, diagram):
    state = nb.equilibrium(doubled(0.5), propagator, diagram=diagram, **STATES[propagator])
    state.save("s.h5")
    state, rng = nb.load_state("s.h5"), np.random.default_rng(0)
    expected = nb.propagate(doubled(0.5), state, 0.05, 8, propagator).rho
    felt = "interaction without its exchange" if diagram == "gw" else None
    for system, part in [
        (doubled(0.5 + 10 ** rng.uniform(-7, 0)), "the interaction has changed"),
        (doubled(0.5, self_interaction=rng.uniform()), felt),
        (doubled(0.5, electrons=2), "number of electrons = 4, not 2"),
        (doubled(0.5, spin=2), "spin = 0, not 2"),
        (doubled(0.5, spin=None), None),
        (doubled(0.5, e_core=rng.uniform()), None),
        (nb.System(np.kron(np.eye(2), H), doubled(0.5).interaction, 4), "spin_orbitals"),
        (chain()[0], "N_b = 8, not 4"),
    ]:
        if part:
            with pytest.raises(nb.InputError, match=part):
                nb.propagate(system, state, 0.05, 8, propagator)
        else:
            assert np.abs(nb.propagate(system, state, 0.05, 8, propagator).rho - expected).max() < 1e-7


def test_a_state_that_was_given_no_spin_is_held_to_the_one_that_it_has():
    with pytest.raises(nb.InputError, match="spin = 0, not 2"):
        nb.propagate(doubled(spin=2), nb.equilibrium(doubled(spin=None), "exact"), 0.05, 1, "exact")


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"propagator": "g1g2", "diagram": "gw"}, "diagram"),
        ({"propagator": "exact"}, "propagator"),
        ({"propagator": "gkba:scheme=plain"}, "options"),
        ({"system": chain(U=0.6)[0]}, "interaction"),
        ({"system": chain(potential=0.1)[0]}, "the h"),
        ({"ramp": lambda t: 1 - 0.1 * t}, "switching"),
        ({"rho0": nb.equilibrium(chain()[0], "gkba")}, "correlated state"),
        ({"rho0": 0.9 * chain()[1]}, "natural occupations"),
        ({"kernel": "stochastic:samples=50"}, "approximate kernels"),
        ({"kernel": "einsum", "steps": 12}, None),
    ],
)
def test_a_reference_is_the_same_run_without_the_kick(change, part):
    usual = {"system": chain()[0], "rho0": chain()[1], "dt": 0.05, "steps": 8}
    kicked, reference = nb.propagate(**usual, kick=1e-3 * np.diag([1.0, 0, 0, 0])), nb.propagate(**usual | change)
    if part:
        with pytest.raises(nb.InputError, match=part):
            nb.absorption_spectrum(kicked, H, 1e-3, reference=reference)
    else:
        spectra = [
            nb.absorption_spectrum(kicked, H, 1e-3, reference=each)[1] for each in (reference, nb.propagate(**usual))
        ]
        assert spectra[0] == pytest.approx(spectra[1], abs=1e-9)


def test_a_spectrum_keeps_to_its_approximate_kernel(cli):
    command = "run", chain_case("[[kick]]\noperator = 'x'\nstrength = 0.01"), "--steps", 6, "--out", "m.h5"
    assert cli(*command, "--kernel", "stochastic:samples=50")[0] == 0
    Path("m-unkicked.h5").unlink()
    code, _, error = cli(*command, "--kernel", "gemm", "--resume")
    assert code == 2 and "must keep to stochastic:samples=50" in error


def test_a_state_from_an_approximate_kernel_says_so_wherever_it_goes():
    state = nb.equilibrium(chain()[0], "kbe", "stochastic:samples=3", beta=5)
    with pytest.warns(nb.PhysicsWarning, match="came from the approximate kernel stochastic:samples=3"):
        run = nb.propagate(chain()[0], state, 0.05, 6, "kbe")
    assert "approximate" in repr(state) and "approximate" in repr(run)


@pytest.mark.parametrize(
    "slip",
    [
        ("--steps", 7, "--stride", 2),
        ("--dt", -1),
        ("--option", "tolerance=-1"),
        ("--kernel", "none"),
        ("--out", "x.h5"),
        ("beta=-1", "--propagator", "g1g2,kbe"),
        ("duration=-1", "--propagator", "exact,pairs"),
        ("--propagator", "pairs:diagram=dsl", "--diagram", "second-born"),
    ],
)
def test_a_slip_is_refused_before_a_state_is_prepared(slip, cli, monkeypatch):
    monkeypatch.setattr("negfbench.physics.run.parts.prepare", None)
    Path("x.csv").write_text("someone else's")
    assert cli("run", chain_case(), "--equilibrium", *slip)[0] == 2


def test_a_state_is_kept_if_the_next_one_fails_and_a_lone_one_takes_its_number(cli):
    command = "run", chain_case(), "--steps", 2, "--equilibrium"
    assert cli(*command, "beta=5,iterations=1", "--propagator", "exact,kbe", "--out", "a")[0] == 2
    Path("a-exact-state.h5").rename("c-state.h5")
    assert json.loads(cli(*command, "--json")[1])["files"][:2] == ["c-2.h5", "c-2-state.h5"]


def test_a_run_from_a_state_resumes_after_its_folder_has_moved(cli):
    Path("first/states").mkdir(parents=True)
    nb.equilibrium(chain()[0], "exact").save("first/states/s.h5")
    assert cli("run", chain_case(), "--state", "first/states/s.h5", "--steps", 2, "--out", "first/r.h5")[0] == 0
    shutil.move("first", "second")
    assert cli("run", "c.toml", "--steps", 4, "--out", "second/r.h5", "--resume")[0] == 0
    assert nb.load_run("second/r.h5").settings["steps_done"] == 4


@pytest.mark.parametrize("cheap_terms", [0, 1e9])
@pytest.mark.parametrize("case", ["ohno", "methane"])
def test_the_stated_error_in_spin_orbitals_is_that_of_their_own_sigma(case, cheap_terms, monkeypatch):
    monkeypatch.setattr("negfbench.physics.run.stepping.CHEAP_TERMS", cheap_terms)
    setup, base = nb.cases()[case].build(6), nb.kernels()["einsum"]
    system = nb.in_spin_orbitals(setup.system)

    def factory(interaction):
        """1 % too large in spin orbitals."""
        bare, whole = base.factory(interaction), nb.self_energy(system.interaction, "einsum", spin_orbitals=True)
        return lambda G, Gbar: bare(G, Gbar) + 0.01 * (bare if case == "methane" else whole)(G, Gbar)

    rough = nb.Kernel(name="rough", factory=factory, tolerance=0.1)
    run = nb.propagate(system, np.kron(np.eye(2), setup.rho0), 1e-3, 1, "gkba", rough)
    assert run.settings["kernel_error"] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        ({"rho0": chain(potential=0.1)[1]}, "initial state"),
        ({"drive": lambda t: 0.1 * np.sin(t) * np.diag([1.0, 0, 0, 0])}, "drive"),
        ({"drive": lambda t: 0.1 * np.exp(-(((t - 10) / 0.2) ** 2)) * np.diag([1.0, 0, 0, 0])}, "drive"),
        ({"options": {"tolerance": 1e-3}}, "error of the steps"),
    ],
)
def test_a_reference_that_differs_by_more_than_a_kick_is_doubted(change, doubt):
    usual, x = (
        {"system": chain()[0], "rho0": chain()[1], "dt": 0.2, "steps": 60, "propagator": "g1g2"},
        np.diag([1.0, 0, 0, 0]),
    )
    kicked = nb.propagate(**usual, kick=1e-3 * x)
    with pytest.warns(nb.PhysicsWarning, match=doubt):
        nb.absorption_spectrum(kicked, x, 1e-3, reference=nb.propagate(**usual | change))
    with pytest.warns(nb.PhysicsWarning, match="another dt"):
        nb.absorption_spectrum(kicked, x, 1e-3, reference=nb.propagate(**usual | {"dt": 0.1, "steps": 120}, stride=2))


def test_a_state_has_the_spin_of_its_rho_whatever_its_label():
    with pytest.raises(nb.InputError, match="cannot keep spin = 2"):
        nb.equilibrium(doubled(spin=2), "kbe", beta=5, mu=0.5)
    state = nb.equilibrium(doubled(spin=None), "kbe", beta=2)
    state.settings["spin"] = 2
    with pytest.raises(nb.InputError, match="spin = 0, not 2"):
        nb.propagate(doubled(spin=2), state, 0.05, 1, "kbe")


def test_resuming_prepares_no_state_that_it_cannot_use(cli, monkeypatch):
    assert cli("run", chain_case(), "--steps", 2, "--out", "plain.h5")[0] == 0
    assert "began without one" in cli("run", "c.toml", "--equilibrium", "--out", "plain.h5", "--resume")[2]
    assert not Path("plain-state.h5").exists()
    assert cli("run", "c.toml", "--equilibrium", "--steps", 2, "--out", "r.h5")[0] == 0
    Path("r-state.h5").unlink()
    # As if a later release had another default.
    monkeypatch.setattr("negfbench.toolkit.switching.USUAL_PHASE", 1)
    assert cli("run", "c.toml", "--steps", 4, "--out", "r.h5", "--resume")[0] == 0


def test_a_refused_resume_leaves_no_state_in_the_way_of_the_right_one(cli):
    assert cli("run", chain_case(), "--equilibrium", "--steps", 2, "--out", "r.h5")[0] == 0
    Path("r-state.h5").unlink()
    code, _, error = cli("run", chain_case(U=1.2, name="other.toml"), "--out", "r.h5", "--resume")
    assert (code, "interaction has changed" in error, Path("r-state.h5").exists()) == (2, True, False)
    assert cli("run", "c.toml", "--steps", 4, "--out", "r.h5", "--resume")[0] == 0


def test_a_state_that_was_given_only_mu_is_held_to_its_electrons():
    interaction = nb.Diagonal([1.0] * 4)
    state = nb.equilibrium(nb.System(H, interaction), "kbe", beta=5, mu=0.5)
    assert nb.propagate(nb.System(H, interaction, 4), state, 0.05, 1, "kbe").particle_number == pytest.approx(4)
    with pytest.raises(nb.InputError, match="number of electrons = 4, not 2"):
        nb.propagate(nb.System(H, interaction, 2), state, 0.05, 1, "kbe")
