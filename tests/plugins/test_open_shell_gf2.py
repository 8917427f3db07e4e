"""GF2 where the system fixes its spin, and where nothing but the memory moves."""

import numpy as np
import pytest

import negfbench as nb
from helpers import chain


def hydrogens(count, basis):
    gto, scf = pytest.importorskip("pyscf.gto"), pytest.importorskip("pyscf.scf")
    molecule = gto.M(atom=[("H", (0, 0, 0.95 * index)) for index in range(count)], basis=basis, spin=1, verbose=0)
    return nb.from_pyscf(scf.UHF(molecule).run(), spin_orbitals=True)


@pytest.mark.parametrize(("count", "basis", "energy"), [(1, "6-31g", -0.49823), (3, "sto-3g", -1.5585)])
def test_a_radical_keeps_its_spin(count, basis, energy):
    assert nb.equilibrium(hydrogens(count, basis), "kbe", beta=200).energy == pytest.approx(energy, abs=1e-4)


@pytest.mark.parametrize(("electrons", "spin"), [(4, 2), (4, 0), (3, -1), (2, 2), (7, 1)])
@pytest.mark.parametrize(("U", "beta"), [(1.0, 30.0), (3.0, 1.0)])
def test_each_spin_has_its_count_and_the_state_is_at_rest(electrons, spin, U, beta):
    system = nb.in_spin_orbitals(chain(U)[0], electrons, spin)
    state = nb.equilibrium(system, "kbe", beta=beta)
    counts = state.rho.diagonal().real.reshape(2, 4).sum(axis=1)
    assert counts == pytest.approx([(electrons + spin) / 2, (electrons - spin) / 2], abs=1e-7)
    assert np.abs(nb.propagate(system, state, 0.02, 10, "kbe").rho - state.rho).max() < 1e-6


def test_a_system_without_a_spin_keeps_the_ensemble_of_all():
    counts = nb.equilibrium(nb.in_spin_orbitals(chain()[0], 3), "kbe", beta=5).rho.diagonal().real.reshape(2, 4)
    assert counts.sum(axis=1) == pytest.approx([1.5, 1.5])


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
def test_the_first_steps_settle_though_rho_stands_still():
    runs = []
    for hopping in (0, 1e-4):
        system = nb.System(hopping * (1 - np.eye(2)), nb.Diagonal([4.0, 4.0]), 2)
        runs.append(nb.propagate(system, nb.equilibrium(system, "kbe", beta=5), 0.05, 20, "kbe"))
    assert runs[0].energy == pytest.approx(runs[1].energy, abs=1e-6)
