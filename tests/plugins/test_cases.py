import numpy as np
import pytest

import negfbench as nb
from helpers import reference


@pytest.mark.parametrize("name", ["hubbard", "ohno", "methane"])
@pytest.mark.parametrize("size", [5, 24])
def test_cases_take_a_size(name, size):
    setup = nb.cases()[name].build(size)
    assert setup.system.size == size
    assert 2 * np.trace(setup.rho0) == pytest.approx(setup.system.n_electrons)


def test_methane_agrees_with_the_independent_integrals():
    """Ten orbitals end inside a degenerate shell, so the two sets differ a little."""
    system, data = nb.cases()["methane"].build(10).system, reference("methane")
    assert system.interaction.eightfold
    assert system.e_core == pytest.approx(data["e_core"])
    assert nb.hartree_fock(system).energy == pytest.approx(data["energy"][0], abs=1e-4)


def test_methane_states_its_limit():
    with pytest.raises(nb.InputError, match="5 to 24 orbitals"):
        nb.cases()["methane"].build(25)


def test_hydrogen_has_the_published_hartree_fock_energy():
    """Motta et al., Phys. Rev. X 7, 031059: H₁₀ in STO-6G at 1.8 bohr."""
    setup = nb.cases()["hydrogen"].build(10)
    solution = nb.hartree_fock(setup.system)
    assert solution.energy == pytest.approx(-5.2701429637, abs=1e-6)
    np.testing.assert_allclose(setup.rho0, solution.rho, atol=1e-6)


@pytest.mark.parametrize("size", [2, 18])
@pytest.mark.slow
def test_hydrogen_has_the_integrals_of_pyscf(size):
    pyscf = pytest.importorskip("pyscf")
    atoms = [("H", (1.8 * (site - (size - 1) / 2), 0, 0)) for site in range(size)]
    molecule, system = pyscf.M(atom=atoms, basis="sto-6g", unit="bohr"), nb.cases()["hydrogen"].build(size).system
    values, vectors = np.linalg.eigh(molecule.intor("int1e_ovlp"))
    C = (vectors / np.sqrt(values)) @ vectors.T
    eri = np.einsum("abcd,ai,bj,ck,dl->ijkl", molecule.intor("int2e"), C, C, C, C, optimize=True)
    np.testing.assert_allclose(system.interaction.v, eri.transpose(0, 2, 3, 1), atol=1e-8)
    np.testing.assert_allclose(system.h, C @ (molecule.intor("int1e_kin") + molecule.intor("int1e_nuc")) @ C, atol=1e-7)
    np.testing.assert_allclose(system.operators["x"], C @ molecule.intor("int1e_r")[0] @ C, atol=1e-8)
    assert system.e_core == pytest.approx(molecule.energy_nuc())


@pytest.mark.parametrize(("size", "words"), [(7, "even number"), (2000, "shorter one")])
def test_a_hydrogen_chain_that_cannot_be_built(size, words):
    with pytest.raises(nb.InputError, match=words):
        nb.cases()["hydrogen"].build(size)
