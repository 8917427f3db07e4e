import numpy as np
import pytest

import negfbench as nb

pyscf = pytest.importorskip("pyscf")


@pytest.fixture(scope="module")
def water():
    """PySCF's RHF, and the same Hamiltonian in Löwdin orbitals, which give our solver no hint."""
    molecule = pyscf.M(atom="O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", basis="sto-3g", verbose=0)
    theirs = molecule.RHF().run(conv_tol=1e-13)
    overlaps, vectors = np.linalg.eigh(theirs.get_ovlp())
    basis = vectors / np.sqrt(overlaps) @ vectors.T
    eri = pyscf.ao2mo.restore(1, pyscf.ao2mo.kernel(molecule, basis), len(basis))
    h = basis.T @ theirs.get_hcore() @ basis
    return theirs, nb.System(h, nb.General.from_chemist(eri), molecule.nelectron, molecule.energy_nuc())


def test_hartree_fock(water):
    theirs, system = water
    ours = nb.hartree_fock(system)
    assert ours.energy == pytest.approx(theirs.e_tot, abs=1e-9)
    np.testing.assert_allclose(ours.orbital_energies, theirs.mo_energy, atol=1e-6)


@pytest.mark.parametrize(
    "kernel", [name for name, k in nb.kernels().items() if "general" in k.kinds and not k.stochastic]
)
@pytest.mark.filterwarnings("ignore:sparse")
@pytest.mark.slow
def test_mp2_from_sigma(water, kernel):
    """E_MP2 = −∫ dτ tr[Σ(P, H) H] with the particle and hole propagators P(τ), H(τ) in imaginary time."""
    theirs, system = water
    hf, filled = nb.hartree_fock(system), system.n_electrons // 2
    levels = hf.orbital_energies - hf.orbital_energies[filled - 1 : filled + 1].mean()
    tau = np.exp(np.arange(-19, 3.5, 0.5))
    decay = np.exp(-tau[:, None] * np.abs(levels))
    particle, hole = ((hf.orbitals * (decay * side)[:, None]) @ hf.orbitals.T for side in (levels > 0, levels < 0))
    sigma = nb.self_energy(system.interaction, kernel)(particle, hole)
    energy = -0.5 * tau @ np.einsum("tij,tji->t", sigma, hole).real
    assert energy == pytest.approx(theirs.MP2().run().e_corr, rel=1e-6 + nb.kernels()[kernel].tolerance)
