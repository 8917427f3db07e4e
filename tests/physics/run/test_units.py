"""The same physics in other units gives the same result, at the same cost."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import negfbench as nb
from helpers import chain, chain_case, write
from negfbench.model.samples import sample_interaction

FACTORS = st.floats(-3, 3).map(lambda power: 10**power)
X = np.diag([1.0, 0.3, 0, -1])


def system_in(unit, kind):
    h = unit * (np.diag([0.3, 0, 0, -0.1]) - np.eye(4, k=1) - np.eye(4, k=-1))
    if kind == "general":
        return nb.System(h, nb.General(0.2 * unit * sample_interaction("general", 4).v), 4, e_core=2 * unit)
    closed = nb.System(h, nb.Diagonal([0.25 * unit] * 4), 4)
    return nb.in_spin_orbitals(closed, 3, spin=1) if kind == "doublet" else closed


def outcome(unit, propagator, kind, is_correlated):
    """ρ, the energy, the residual, and how often the drive was asked for, all in units of `unit`."""
    system, calls = system_in(unit, kind), []
    x = np.kron(np.eye(2), X) if system.spin_orbitals else X
    options = {"beta": 4 / unit} if propagator == "kbe" else {}
    start = nb.equilibrium(system, propagator, **options) if is_correlated else nb.hartree_fock(system).rho

    def drive(t):
        calls.append(t)
        return 0.2 * unit * np.sin(2 * unit * t) * x

    run = nb.propagate(system, start, 0.05 / unit, 12, propagator, drive=drive, kick=0.01 * x)
    return run.rho, run.energy / unit, getattr(start, "residual", 0) / unit, len(calls)


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize("kind", ["diagonal", "general", "doublet"])
@pytest.mark.parametrize("propagator", nb.propagators())
@pytest.mark.slow
def test_scaling_all_energies_changes_nothing_but_units(propagator, kind, is_correlated):
    if kind == "doublet" and not nb.propagators()[propagator].spin_orbitals:
        pytest.skip("it takes only closed shells")
    rho, energy, residual, calls = outcome(1.0, propagator, kind, is_correlated)

    def check(unit):
        found = outcome(unit, propagator, kind, is_correlated)
        assert np.abs(found[0] - rho).max() < 1e-7 and found[1] == pytest.approx(energy, abs=1e-7)
        assert found[2] == pytest.approx(residual, abs=1e-7) and found[3] == pytest.approx(calls, rel=0.2)

    check(1e-3)
    check(1e3)
    settings(max_examples=2)(given(FACTORS)(check))()


def test_the_default_state_and_grid_follow_the_units(cli):
    runs = []
    for unit in (1, 0.01):
        case = write("c.toml", f'[system]\nlattice="chain"\nsites=4\nU={unit}\nhopping={-unit}\nelectrons=4')
        code, out, error = cli("run", case, "--equilibrium", "--json")
        assert (code, error) == (0, "")
        runs += json.loads(out)["runs"]
    assert runs[1]["correlation_energy"] == pytest.approx(-0.00200, abs=1e-5)
    assert [runs[1]["dt"] / 100, runs[1]["propagator"]] == [runs[0]["dt"], runs[0]["propagator"]]


def test_a_switching_that_is_too_fast_for_the_gap_names_one_that_is_not():
    with pytest.warns(nb.PhysicsWarning, match="too fast for the gap of 1.24") as caught:
        sudden = nb.equilibrium(chain()[0], "g1g2", duration=0.3)
    advised = float(re.search(r"duration of (\S+)", str(caught[0].message))[1])
    assert nb.equilibrium(chain()[0], "g1g2", duration=advised).residual < sudden.residual / 100


@pytest.mark.parametrize("propagator", ["g1g2", "exact"])
@pytest.mark.parametrize("levels", [(0, 1e-6), (1, 1 + 1e-15)])
def test_a_drive_sets_the_scale_of_a_system_that_hardly_moves(propagator, levels):
    def pulse(t):
        return 20 * np.array([[0, 1], [1, 0]]) * np.exp(-((t - 10.27) ** 2) / 2 / 0.02**2)

    system = nb.System(np.diag(levels), nb.Diagonal([0, 0]), 2)
    run = nb.propagate(system, np.diag([1, 0]), 1.0, 20, propagator, drive=pulse)
    assert run.occupations[-1, 0] == pytest.approx(np.cos(20 * 0.02 * np.sqrt(2 * np.pi)) ** 2, abs=1e-5)


@pytest.mark.slow
def test_a_default_run_stays_short_where_the_drive_is_far_faster_than_the_system():
    case = chain_case('hopping = -1e-4\n[[quench]]\noperator = "x"', U=1e-4)
    assert nb.run_case(case, propagator="g1g2", stride=100).settings["steps"] == 10_000
