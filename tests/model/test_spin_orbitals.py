import numpy as np
import pytest

import negfbench as nb
from helpers import chain
from negfbench.model.formulas import literal_terms
from negfbench.model.samples import sample_interaction, sample_matrices, sample_system
from negfbench.model.spin import for_both_spins
from negfbench.model.system import changed, in_spin_orbitals


@pytest.mark.parametrize("family", ["symmetric", "general", "general-complex"])
def test_every_exact_kernel_gives_the_bubble_less_the_exchange(family):
    interaction = sample_interaction(family, 4)
    G, Gbar = sample_matrices(6, 4, np.random.default_rng(0)).reshape(2, 3, 4, 4)
    bubble, exchange = literal_terms(interaction.dense(), G, Gbar)
    for name in [name for name, kernel in nb.kernels().items() if not kernel.approximate and name != "sparse"]:
        found = nb.self_energy(interaction, name, spin_orbitals=True)(G, Gbar)
        np.testing.assert_allclose(found, bubble - exchange, atol=1e-12, err_msg=name)


def test_so_do_the_sparse_and_the_stochastic_one():
    interaction = in_spin_orbitals(nb.cases()["extended"].build(12).system).interaction
    for each, name, allowed in [
        (interaction, "sparse", 1e-12),
        (nb.General(interaction.dense(), symmetry=4), "sparse", 1e-12),
        (sample_interaction("general", 4), "stochastic:samples=20000", 0.15),
    ]:
        G, Gbar = sample_matrices(2, each.size, np.random.default_rng(0))
        found, expected = (nb.self_energy(each, kernel, spin_orbitals=True)(G, Gbar) for kernel in (name, "einsum"))
        assert abs(found - expected).max() < allowed * abs(expected).max()


@pytest.mark.parametrize("kind", ["diagonal", "general"])
@pytest.mark.parametrize(
    ("name", "options"), [("kbe", {"beta": 3}), ("gkba", {"duration": 2}), ("g1g2", {"duration": 2}), ("exact", {})]
)
def test_a_closed_shell_has_the_same_states_and_runs_in_either_basis(name, options, kind):
    closed = changed(chain()[0], interaction=sample_interaction(kind, 4), e_core=1.5)
    doubled, kick = changed(in_spin_orbitals(closed), spin=0), np.diag([0.5, 0, 0, -0.2])
    ours, theirs = (nb.equilibrium(each, name, **options) for each in (doubled, closed))
    assert ours.energy == pytest.approx(theirs.energy, abs=1e-7)
    run = nb.propagate(doubled, ours, 0.02, 10, name, kick=for_both_spins(kick))
    expected = nb.propagate(closed, theirs, 0.02, 10, name, kick=kick)
    np.testing.assert_allclose(run.rho[-1], for_both_spins(expected.rho[-1]), atol=1e-6)
    for quantity in ("energy", "correlation_energy", "particle_number"):
        np.testing.assert_allclose(getattr(run, quantity), getattr(expected, quantity), atol=1e-6)
    np.testing.assert_allclose(run.expectation(for_both_spins(kick)), expected.expectation(kick), atol=1e-6)


def test_a_large_general_basis_keeps_its_quarter():
    generic, rho0 = sample_system("general", 20)
    system = nb.System(generic.h, generic.interaction, spin_orbitals=True)
    ours, theirs = (
        nb.propagate(system, rho0, 0.005, 5, name, options=each)
        for name, each in (("g1g2", {"tolerance": 1e-6}), ("gkba", {}))
    )
    np.testing.assert_allclose(ours.correlation_energy, theirs.correlation_energy, rtol=1e-3)


def test_one_electron_with_spin_orbit_terms_does_not_feel_the_interaction():
    generic, _ = sample_system("general-complex", 5)
    system = nb.System(generic.h, generic.interaction, 1, spin_orbitals=True)
    lowest = np.linalg.eigvalsh(system.h)[0]
    assert [nb.hartree_fock(system).energy, nb.equilibrium(system, "exact").energy] == pytest.approx([lowest] * 2)


def test_spin_picks_the_sector_of_a_ground_state():
    """Two sites at U = 4: the singlet has 2 − √8, and the triplet 0."""
    dimer = in_spin_orbitals(nb.System([[0, -1], [-1, 0]], nb.Diagonal([4, 4]), 2))
    for spin, exact, mean_field in [(None, 2 - 8**0.5, -0.5), (0, 2 - 8**0.5, -0.5), (2, 0, 0), (-2, 0, 0)]:
        system = changed(dimer, spin=spin)
        ground = nb.hartree_fock(system)
        assert [nb.equilibrium(system, "exact").energy, ground.energy] == pytest.approx([exact, mean_field], abs=1e-9)
        assert spin is None or 2 * np.vdot(dimer.operators["Sz"], ground.rho) == pytest.approx(spin)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"interaction": nb.Diagonal([1] * 8)}, "give Symmetric"),
        ({"n_electrons": 9}, "more than 8 orbitals can hold"),
        ({"spin": 1}, "from -4 to 4 in steps of 2"),
        ({"spin": 0, "h": np.ones((8, 8))}, "never mixes"),
        ({"spin": 0, "spin_orbitals": False}, "spin needs spin_orbitals"),
        ({"n_electrons": 3, "spin_orbitals": False}, "an open shell needs spin_orbitals"),
        ({"spin_orbitals": "no"}, "True or False"),
    ],
)
def test_what_cannot_be_is_named(changes, cause):
    with pytest.raises(nb.InputError, match=cause):
        changed(in_spin_orbitals(chain()[0]), **changes)


def test_integrals_of_spin_orbitals_draw_a_warning_only_in_a_closed_shell():
    v = in_spin_orbitals(nb.cases()["methane"].build(5).system).interaction.v
    nb.System(np.eye(10), nb.General(v), spin_orbitals=True)
    with pytest.warns(nb.PhysicsWarning, match="state spin_orbitals"):
        nb.System(np.eye(10), nb.General(v))


def test_a_propagator_that_does_not_ask_is_never_handed_spin_orbitals():
    system, rho = chain()
    gkba = nb.propagators()["gkba"]
    nb.register(nb.Propagator(name="built", evolve=gkba.evolve, options=gkba.options))
    with pytest.raises(nb.InputError, match="built does not say that it takes spin orbitals; use"):
        nb.propagate(in_spin_orbitals(system), for_both_spins(rho), 0.1, 1, "built")
