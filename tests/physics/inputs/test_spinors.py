"""Files whose spin is not what their header suggests."""

import json
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, write

gto, scf, fcidump = (pytest.importorskip(f"pyscf.{name}") for name in ("gto", "scf", "tools.fcidump"))


def dumped_in_own_orbitals(system, path, flag=""):
    """As a code would write its Hartree-Fock orbitals. Returns their energy."""
    ground = nb.hartree_fock(system)
    C = ground.orbitals.real
    eri = np.einsum("iklj,ia,jb,kc,ld->abcd", system.interaction.dense(), C, C, C, C, optimize=True)
    fcidump.from_integrals(path, C.T @ system.h @ C, eri, system.size, system.n_electrons, system.e_core)
    Path(path).write_text(Path(path).read_text().replace("&END", f"{flag} &END"))
    return ground.energy


@pytest.fixture
def molecule():
    return nb.from_pyscf(scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.9; H 0 1.3 0.2; H 1.1 0.7 1.4", verbose=0)).run())


@pytest.fixture
def energy_of_spinors(molecule):
    both = nb.in_spin_orbitals(molecule)
    field = np.kron([[0, 1], [1, 0]], np.diag([0.1, 0, 0.2, 0])) + np.kron([[1, 0], [0, -1]], np.diag([0, 0.15, 0, 0]))
    system = nb.System(both.h + field, both.interaction, 4, both.e_core, spin_orbitals=True)
    dumped_in_own_orbitals(system, "flagged.fcidump", "UHF=.TRUE.,")
    return dumped_in_own_orbitals(system, "spinors.fcidump")


def test_spinors_are_read_on_request_and_warned_of_otherwise(energy_of_spinors, cli):
    case = write("c.toml", '[system]\nfcidump = "spinors.fcidump"\nspinors = true')
    for source in (["spinors.fcidump", "--spinors"], ["flagged.fcidump", "--spinors"], [case]):
        out = cli("run", *source, "--steps", 1, "--json")[1]
        assert json.loads(out)["hartree_fock_energy"] == pytest.approx(energy_of_spinors, abs=1e-9)
    assert cli("run", "spinors.fcidump", "--steps", 2, "--resume")[::2] == (0, "")
    for spin_orbitals in (False, True):
        with pytest.warns(nb.PhysicsWarning, match="look like spinors"):
            nb.read_fcidump("spinors.fcidump", spin_orbitals=spin_orbitals)
    with pytest.raises(nb.InputError, match="--spinors"):
        nb.read_fcidump("flagged.fcidump", spin_orbitals=True)


def test_spatial_orbitals_draw_no_warning_and_a_false_flag_is_named(molecule):
    energy = dumped_in_own_orbitals(molecule, "plain.fcidump")
    assert nb.hartree_fock(nb.read_fcidump("plain.fcidump")).energy == pytest.approx(energy)
    dumped_in_own_orbitals(molecule, "flagged.fcidump", "UHF=.TRUE.,")
    with pytest.raises(nb.InputError, match="remove the flag UHF"):
        nb.read_fcidump("flagged.fcidump", spin_orbitals=True)


def test_the_spin_is_named_and_can_be_chosen(cli):
    command = "run", ROOT / "examples/h2.fcidump", "--propagator", "exact", "--steps"
    assert "of spin 0; --spin chooses another" in cli(*command, 1)[1]
    assert "N↑ − N↓ = 2" in cli(*command, 1, "--spin", 2, "--out", "t.h5")[1]
    assert "N↑ − N↓ = 2" in cli(*command, 2, "--out", "t.h5", "--resume")[1]


def test_a_model_with_integrals_for_each_pair_of_spins_is_refused_by_name():
    molecule = gto.M(verbose=0)
    molecule.nelectron, molecule.spin, molecule.incore_anyway = 1, 1, True
    field = scf.UHF(molecule)
    field.get_hcore, field.get_ovlp, field.init_guess = lambda *_: np.diag([0.0, 1]), lambda *_: np.eye(2), "1e"
    field._eri = np.zeros((2,) * 4)
    field.run()._eri = (np.zeros((2,) * 4),) * 3
    with pytest.raises(nb.InputError, match="each pair of spins"):
        nb.from_pyscf(field, spin_orbitals=True)
