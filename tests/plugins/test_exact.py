import numpy as np
import pytest

import negfbench as nb
from negfbench.model.samples import sample_system

TIGHT = {"tolerance": 1e-12}


def test_hubbard_dimer_in_closed_form():
    """From both electrons on one site, n₁ − n₂ = Σ_± w_± cos((E_± − U) t) per spin."""
    U = 3.0
    run = nb.propagate(nb.System([[0, -1], [-1, 0]], nb.Diagonal([U, U])), np.diag([1, 0]), 0.1, 100, "exact")
    root = np.hypot(U, 4)
    expected = sum((1 + sign * U / root) / 2 * np.cos((sign * root - U) / 2 * run.times) for sign in (1, -1))
    np.testing.assert_allclose(run.occupations @ [1, -1], expected, atol=1e-7)
    np.testing.assert_allclose(run.energy, U, atol=1e-7)


def test_against_pyscf_fci():
    fci = pytest.importorskip("pyscf.fci")
    setup = nb.cases()["methane"].build(6)
    h, eri = setup.system.h, setup.system.interaction.v.transpose(0, 3, 1, 2).copy()
    addresses, block = fci.direct_spin1.pspace(h, eri, 6, (4, 4), np=225)
    levels, states = np.linalg.eigh(block[np.ix_(*[np.argsort(addresses)] * 2)])
    psi = states @ (np.exp(-2j * levels) * states[0])
    expected = sum(fci.direct_spin1.make_rdm1(part.copy(), 6, (4, 4)) for part in (psi.real, psi.imag)) / 2
    run = nb.propagate(setup.system, np.diag([1, 1, 1, 1, 0, 0]), 0.5, 4, "exact")
    np.testing.assert_allclose(run.rho[-1].real, expected, atol=1e-7)
    np.testing.assert_allclose(run.energy, levels @ states[0] ** 2 + setup.system.e_core, atol=1e-7)


@pytest.mark.parametrize("family", ["diagonal", "symmetric"])
def test_lattices_agree_with_their_dense_form(family):
    system, rho0 = sample_system(family, 5)
    dense = nb.System(system.h, nb.General(system.interaction.dense()))
    lattice, general = (nb.propagate(each, rho0, 0.2, 5, "exact") for each in (system, dense))
    np.testing.assert_allclose(lattice.rho, general.rho, atol=1e-7)
    np.testing.assert_allclose(lattice.correlation_energy, general.correlation_energy, atol=1e-7)


@pytest.mark.parametrize("propagator", ["gkba", "kbe"])
def test_second_born_is_right_to_second_order_in_the_coupling(propagator):
    generic, rho0 = sample_system("general-complex", 4)
    distances = []
    for coupling in (0.04, 0.02):
        system = nb.System(generic.h, nb.General(coupling * generic.interaction.v))
        exact = nb.propagate(system, rho0, 0.02, 50, "exact", options=TIGHT)
        distances.append(np.abs(nb.propagate(system, rho0, 0.02, 50, propagator).rho - exact.rho).max())
    assert np.log2(distances[0] / distances[1]) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("name", ["hubbard", "methane"])
def test_the_papers_sizes(name):
    setup = nb.cases()[name].build(10)
    exact, born = (nb.propagate(setup.system, setup.rho0, 0.01, 2, each) for each in ("exact", "g1g2"))
    np.testing.assert_allclose(exact.rho, born.rho, atol=1e-5)
    assert exact.energy[-1] == pytest.approx(born.energy[0], abs=1e-7)


@pytest.mark.parametrize("rho0", [np.zeros((2, 2)), np.eye(2)])
def test_empty_and_full_bands_stand_still(rho0):
    run = nb.propagate(sample_system("general", 2)[0], rho0, 0.1, 3, "exact")
    np.testing.assert_allclose(run.rho[-1], rho0, atol=1e-12)


def test_refusals_give_the_reason():
    system, rho0 = sample_system("diagonal", 4)
    with pytest.raises(nb.InputError, match="mixed state"):
        nb.propagate(system, rho0 / 2, 0.1, 1, "exact")
    with pytest.raises(nb.InputError, match="correlation alone"):
        nb.propagate(system, rho0, 0.1, 1, "exact", ramp=np.cos)
    with pytest.raises(nb.InputError, match="limited to 1,000,000 states"):
        nb.propagate(*sample_system("diagonal", 14), 0.1, 1, "exact")


@pytest.mark.slow
def test_the_ground_state_of_hydrogen_has_the_published_energy():
    state = nb.equilibrium(nb.cases()["hydrogen"].build(10).system, "exact")
    assert state.energy == pytest.approx(-5.42438538, abs=1e-6)
    assert state.residual < 1e-8


def test_a_ground_state_of_odd_spin_is_found_and_stays():
    """Hund's rule for two electrons in two equal orbitals: E = (11|22) − (12|21)."""
    eri = np.zeros((2,) * 4)
    eri[0, 0, 0, 0] = eri[1, 1, 1, 1] = 1.0
    eri[0, 0, 1, 1] = eri[1, 1, 0, 0] = 0.6
    eri[0, 1, 0, 1] = eri[0, 1, 1, 0] = eri[1, 0, 0, 1] = eri[1, 0, 1, 0] = 0.2
    system = nb.System(np.zeros((2, 2)), nb.General.from_chemist(eri, symmetry=8), 2)
    state = nb.equilibrium(system, "exact")
    run = nb.propagate(system, state, 0.5, 4, "exact", kick=[[0, 1], [1, 0]])
    assert [state.energy, *run.energy] == pytest.approx([0.4] * 6, abs=1e-9)
