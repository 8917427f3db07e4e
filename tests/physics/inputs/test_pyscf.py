import numpy as np
import pytest

import negfbench as nb
from negfbench.toolkit.multistep import unitary

pyscf = pytest.importorskip("pyscf")
WATER = "O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587"


@pytest.fixture(scope="module")
def water():
    return pyscf.M(atom=WATER, basis="6-31g", verbose=0).RHF().run(conv_tol=1e-12)


@pytest.mark.parametrize("options", [{}, {"frozen_core": 1}, {"frozen_core": 2, "n_orbitals": 5}])
def test_an_active_space_keeps_the_hartree_fock_energy(water, options):
    assert nb.hartree_fock(nb.from_pyscf(water, **options)).energy == pytest.approx(water.e_tot, abs=1e-8)


def test_kohn_sham_orbitals_lead_to_the_same_state_and_dipole(water):
    system = nb.from_pyscf(water.mol.RKS(xc="lda").run())
    hf = nb.hartree_fock(system)
    nuclear = water.mol.atom_charges() @ water.mol.atom_coords()[:, 2]
    assert hf.energy == pytest.approx(water.e_tot, abs=1e-8)
    dipole = nuclear - 2 * np.trace(system.operators["z"] @ hf.rho)
    assert dipole == pytest.approx(water.dip_moment(unit="AU", verbose=0)[2], abs=1e-5)


def test_refusals(water):
    for mf, options, cause in [
        (water.mol.UHF(), {}, "closed-shell"),
        (water.mol.RHF(), {}, "no orbitals"),
        (water, {"frozen_core": 5}, "leaves none"),
        (water, {"n_orbitals": 14}, "from 5 to 13"),
    ]:
        with pytest.raises(nb.InputError, match=cause):
            nb.from_pyscf(mf, **options)


@pytest.mark.slow
def test_slow_switching_at_weak_coupling_gives_mp2(water):
    """All electrons, so the core level lies at −20 hartree."""
    system, coupling, duration = nb.from_pyscf(water), 0.1, 12.0

    def ramp(t):
        return coupling * (t / duration - np.sin(2 * np.pi * t / duration) / (2 * np.pi))

    hf = nb.hartree_fock(system)
    run = nb.propagate(system, hf.rho, 1.0, 12, "g1g2", ramp=ramp, options={"tolerance": 1e-8})
    mp2 = coupling**2 * water.MP2().run().e_corr
    assert run.energy[-1] - hf.energy == pytest.approx(mp2, rel=5e-3)
    assert run.correlation_energy[-1] == pytest.approx(2 * mp2, rel=5e-3)


@pytest.mark.slow
def test_without_correlation_the_spectrum_is_tdhf(water):
    system, strength = nb.from_pyscf(water, frozen_core=1), 1e-3
    z = system.operators["z"]
    kicked = unitary(strength * z) @ nb.hartree_fock(system).rho @ unitary(-strength * z)
    run = nb.propagate(system, kicked, 0.1, 3000, ramp=lambda t: 0)
    omega, spectrum = nb.absorption_spectrum(run, z, strength)
    tdhf = water.TDHF(frozen=1).run(nstates=8)
    weights = 2 * tdhf.e * tdhf.transition_dipole()[:, 2] ** 2
    assert (weights > 0.01).sum() >= 1
    for energy, weight in zip(tdhf.e[weights > 0.01], weights[weights > 0.01], strict=True):
        near = np.abs(omega - energy) < 0.06
        assert omega[near][spectrum[near].argmax()] == pytest.approx(energy, abs=2e-3)
        assert np.trapezoid(spectrum[near], omega[near]) == pytest.approx(weight, rel=0.02)


def model(h, electrons, fitted=False):
    molecule = pyscf.M(verbose=0)
    molecule.nelectron, molecule.incore_anyway = electrons, not fitted
    mf = pyscf.scf.RHF(molecule).density_fit() if fitted else pyscf.scf.RHF(molecule)
    mf.get_hcore, mf.get_ovlp, mf.init_guess = (lambda *_: h), (lambda *_: np.eye(len(h))), "1e"
    return mf


@pytest.mark.parametrize("frozen_core", [0, 1])
def test_a_ring_in_momentum_space(frozen_core):
    mf, (p, q, r, s) = model(np.diag(-2 * np.cos(np.pi * np.arange(6) / 3)), 6), np.indices((6,) * 4)
    mf._eri = ((p - q + r - s) % 6 == 0) / 3
    assert nb.hartree_fock(nb.from_pyscf(mf.run(), frozen_core=frozen_core)).energy == pytest.approx(-5)


def test_a_model_of_cholesky_vectors():
    mf = model(np.array([[0.0, -1], [-1, 0]]), 2, fitted=True)
    mf.with_df._cderi = np.sqrt(2) * np.array([[1.0, 0, 0], [0, 0, 1]])
    assert nb.hartree_fock(nb.from_pyscf(mf.run())).energy == pytest.approx(-1)


@pytest.mark.slow
def test_what_a_mean_field_holds_beyond_the_integrals_is_named():
    molecule = pyscf.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
    with pytest.warns(nb.PhysicsWarning, match=r"solvent \(PCM\).* -7\.88173"):
        nb.from_pyscf(molecule.RHF().PCM().run())
    scaled = molecule.RHF()
    scaled.get_veff = lambda *given, **named: 0.99 * molecule.RHF().get_veff(*given[:2])
    with pytest.warns(nb.PhysicsWarning, match="holds more than get_hcore and the integrals"):
        nb.from_pyscf(scaled.run())
    assert "density fitting" in nb.from_pyscf(molecule.RHF().density_fit().run()).notes[0]
    for mf in (molecule.RKS(xc="b3lyp"), molecule.RKS(xc="wb97x"), molecule.RHF().x2c(), molecule.RHF().newton()):
        assert not nb.from_pyscf(mf.run(), frozen_core=1, n_orbitals=2).notes


@pytest.mark.slow
def test_a_diffuse_basis_by_every_route():
    from pyscf.tools import fcidump

    atoms = [("H", (0, 0, 1.4 * i)) for i in range(4)]
    mf = pyscf.M(atom=atoms, unit="bohr", basis="aug-cc-pvdz", verbose=0).RHF().run()
    h = mf.mo_coeff.T @ mf.get_hcore() @ mf.mo_coeff
    np.savez("s.npz", h=h, eri=pyscf.ao2mo.kernel(mf._eri, mf.mo_coeff), n_electrons=4, e_core=mf.energy_nuc())
    fcidump.from_scf(mf, "FCIDUMP")
    for system in (nb.from_pyscf(mf), nb.read_npz("s.npz"), nb.read_fcidump("FCIDUMP")):
        assert nb.hartree_fock(system).energy == pytest.approx(-2.14525678, abs=1e-8)
        assert system.interaction.eightfold


def test_a_kohn_sham_state_from_a_checkpoint_draws_no_warning():
    molecule = pyscf.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
    molecule.RKS(xc="lda").run(chkfile="chk")
    restored = molecule.RKS(xc="lda").set(converged=True, **pyscf.scf.chkfile.load("chk", "scf"))
    assert not nb.from_pyscf(restored).notes


def test_atomic_orbitals_with_their_overlap(water):
    arrays = {"h": water.get_hcore(), "eri": water._eri, "n_electrons": 10, "e_core": water.energy_nuc()}
    np.savez("s.npz", **arrays, ovlp=water.get_ovlp())
    assert nb.hartree_fock(nb.read_npz("s.npz")).energy == pytest.approx(water.e_tot, abs=1e-8)


@pytest.mark.parametrize(("kind", "spin_orbitals"), [("RHF", False), ("UHF", True)])
def test_a_reloaded_or_barely_smeared_state_is_taken_and_an_unfinished_one_is_still_doubted(kind, spin_orbitals):
    mol = pyscf.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
    make = getattr(mol, kind)
    make().run(chkfile="scf.chk")
    reloaded = make()
    reloaded.__dict__.update(pyscf.lib.chkfile.load("scf.chk", "scf"))
    for mf in (reloaded, pyscf.scf.addons.smearing_(make(), sigma=0.005).run()):
        assert nb.from_pyscf(mf, spin_orbitals=spin_orbitals).n_electrons == 4
    with pytest.warns(nb.PhysicsWarning, match="not converged"):
        nb.from_pyscf(make().run(max_cycle=1), spin_orbitals=spin_orbitals)
    with pytest.raises(nb.InputError, match="smeared"):
        nb.from_pyscf(pyscf.scf.addons.smearing_(make(), sigma=0.1).run(), spin_orbitals=spin_orbitals)


def test_a_periodic_cell_is_refused_as_such():
    from pyscf.pbc import gto

    cell = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="gth-szv", pseudo="gth-pade", a=3 * np.eye(3), verbose=0)
    with pytest.raises(nb.InputError, match="periodic"):
        nb.from_pyscf(cell.RHF())
