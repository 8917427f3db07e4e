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
