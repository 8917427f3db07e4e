import numpy as np
import pytest

import negfbench as nb
from negfbench.model.hartree_fock import Determinant, descend
from negfbench.model.samples import FAMILIES, sample_system


def ring(size, U, electrons):
    hopping = -np.roll(np.eye(size), 1, axis=0)
    return nb.System(hopping + hopping.T, nb.Diagonal(np.full(size, U)), electrons)


def test_hubbard_ring_in_closed_form():
    assert nb.hartree_fock(ring(6, 4.0, 6)).energy == pytest.approx(-8 + 6, abs=1e-10)


@pytest.mark.parametrize("size", [6, 30])
def test_a_saddle_point_is_left(size):
    """With attraction, the even density is stationary but a charge-density wave lies lower."""
    system = ring(size, -6.0, size)
    even = Determinant(system, np.linalg.eigh(system.h)[1])
    assert np.abs(even.residual).max() < 1e-12
    assert descend(even).energy < even.energy - 1
    assert nb.hartree_fock(system).energy <= descend(even).energy + 1e-8


@pytest.mark.parametrize("family", FAMILIES)
def test_generic_systems_reach_a_minimum(family):
    system, _ = sample_system(family, 8)
    hf = nb.hartree_fock(system)
    state = Determinant(system, hf.orbitals)
    np.testing.assert_allclose(state.rho, hf.rho, atol=1e-8)
    for kappa in np.random.default_rng(0).normal(size=(20, 4, 4)):
        assert state.rotated(1e-3 * kappa).energy > hf.energy


@pytest.mark.parametrize("electrons", [0, 8])
def test_empty_and_full(electrons):
    assert nb.hartree_fock(ring(4, 1.0, electrons)).energy == pytest.approx(electrons / 2)


def test_a_zero_gap_gets_a_plain_message():
    with pytest.raises(nb.InputError, match="gap at the Fermi level is zero"):
        nb.hartree_fock(ring(8, 2.0, 8))
