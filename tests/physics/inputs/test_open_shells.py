"""Open shells from PySCF, FCIDUMP files and case files."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT
from negfbench.toolkit import smooth_step

pyscf = pytest.importorskip("pyscf")


@cache
def hydroxyl(method="UHF", basis="6-31g"):
    molecule = pyscf.M(atom="O 0 0 0; H 0 0 0.97", basis=basis, spin=1, verbose=0)
    return getattr(molecule, method)().run(conv_tol=1e-12)


def energy(system):
    return nb.hartree_fock(system).energy


@pytest.mark.parametrize("method", ["UHF", "ROHF"])
def test_hydroxyl_has_the_unrestricted_energy_from_any_orbitals(method):
    system = nb.from_pyscf(hydroxyl(method), spin_orbitals=True)
    assert (system.size, system.n_electrons, system.spin) == (22, 9, 1)
    assert energy(system) == pytest.approx(hydroxyl().e_tot, abs=1e-7)


def test_complex_generalised_orbitals_and_a_frozen_core_give_the_same():
    mf = pyscf.scf.addons.convert_to_ghf(hydroxyl(basis="sto-3g"))
    turn = np.linalg.qr(np.array([[1, 2j], [3 + 1j, 1]]))[0]
    mf.mo_coeff = np.kron(turn, np.eye(6)) @ mf.mo_coeff
    for each in (mf, hydroxyl(basis="sto-3g")):
        system = nb.from_pyscf(each, frozen_core=1, spin_orbitals=True)
        ground = nb.hartree_fock(system)
        assert (system.size, ground.energy) == (10, pytest.approx(mf.e_tot, abs=1e-7))
        spin = [np.vdot(system.operators[name], ground.rho).real for name in ("Sx", "Sy", "Sz")]
        assert np.linalg.norm(spin) == pytest.approx(0.5, abs=1e-4)


def test_weak_slow_switching_tends_to_the_second_order_energy():
    """In an active space, for speed."""
    mf, coupling = hydroxyl(), 0.05
    system = nb.from_pyscf(mf, frozen_core=1, n_orbitals=6, spin_orbitals=True)
    expected = pyscf.mp.UMP2(mf, frozen=[0, 7, 8, 9, 10]).run().e_corr
    run = nb.propagate(
        system, nb.hartree_fock(system).rho, 15, 1, "g1g2", ramp=lambda t: coupling * smooth_step(t / 15)
    )
    assert (run.energy[-1] - run.energy[0]) / coupling**2 == pytest.approx(expected, rel=5e-3)


def lines(values, offsets, number):
    return [
        f"{values[index]:.16e} "
        + " ".join(str(number(i, o)) for i, o in zip(index, offsets, strict=True))
        + " 0 0" * (values.ndim == 2)
        for index in np.ndindex(values.shape)
        if index[0] >= index[1] and index[-2] >= index[-1] and abs(values[index]) > 1e-12
    ]


def unrestricted_dump(layout):
    mf = hydroxyl(basis="sto-3g")
    numbers = {
        "blocks": lambda i, spin: i + 1,
        "halves": lambda i, spin: i + 1 + 6 * spin,
        "in turn": lambda i, spin: 2 * i + 1 + spin,
    }
    C, parts = mf.mo_coeff, []
    for a, b in ((0, 0), (1, 1), (0, 1)):
        eri = pyscf.ao2mo.general(mf.mol, (C[a], C[a], C[b], C[b]), compact=False).reshape((6,) * 4)
        parts.append(lines(eri, (a, a, b, b), numbers[layout]))
    parts += [lines(C[a].T @ mf.get_hcore() @ C[a], (a, a), numbers[layout]) for a in (0, 1)]
    header = {"blocks": "NORB=6 IUHF=1", "halves": "NORB=6", "in turn": "NORB=12 UHF=.TRUE."}[layout]
    body = [line for part in parts for line in [*part, *["0.0 0 0 0 0"] * (layout == "blocks")]]
    return "\n".join([f"&FCI {header} NELEC=9 MS2=1 /", *body, f"{mf.energy_nuc():.16e} 0 0 0 0", ""])


@pytest.mark.parametrize("layout", ["blocks", "halves", "in turn", "restricted"])
def test_each_layout_of_a_dump_is_read_on_request(layout, cli):
    if layout == "restricted":
        pytest.importorskip("pyscf.tools.fcidump").from_scf(hydroxyl("ROHF", "sto-3g"), "oh.fcidump")
    else:
        Path("oh.fcidump").write_text(unrestricted_dump(layout))
    assert energy(nb.read_fcidump("oh.fcidump", spin_orbitals=True)) == pytest.approx(
        hydroxyl(basis="sto-3g").e_tot, abs=1e-7
    )
    assert "--spin-orbitals" in cli("run", "oh.fcidump")[2]
    assert cli("run", "oh.fcidump", "--spin-orbitals", "--steps", 1)[0] == 0
    assert cli("run", "oh.fcidump", "--resume", "--steps", 2)[0] == 0
    assert nb.load_run("oh.h5").particle_number == pytest.approx([9] * 3)


@pytest.mark.parametrize("layout", ["blocks", "halves", "in turn"])
def test_a_dump_that_is_cut_anywhere_is_refused(layout):
    whole = unrestricted_dump(layout).splitlines()
    for kept in [*range(5, len(whole) - 30, 23), *range(len(whole) - 30, len(whole) - 2)]:
        Path("oh.fcidump").write_text("\n".join(whole[:kept]))
        with pytest.raises(nb.InputError, match="truncated"):
            nb.read_fcidump("oh.fcidump", spin_orbitals=True)


def test_the_neel_state_melts(cli):
    assert cli("run", ROOT / "examples/neel.toml", "--propagator", "exact", "--steps", 20)[0] == 0
    run = nb.load_run("neel.h5")
    magnetisation, order = run.observables["magnetisation"], run.observables["<staggered>"]
    assert run.settings["interaction"] == "symmetric"
    assert magnetisation[0] == pytest.approx([1, -1] * 3)
    np.testing.assert_allclose(magnetisation @ ([0.5, -0.5] * 3), order, atol=1e-12)
    assert order[-1] < 0


def test_a_field_turns_the_spins_and_a_site_operator_acts_on_both(cli):
    system = '[system]\nlattice = "chain"\nsites = 2\nU = 3\nspin_orbitals = true\nfield = [0, 2, 0]\n'
    Path("c.toml").write_text(
        system + "[initial]\nup = 1\ndown = 0\n[operators]\nleft = [1, 0]\n[run]\ndt = 0.02\nsteps = 20"
    )
    assert cli("run", "c.toml", "--propagator", "kbe")[0] == 0
    run = nb.load_run("c.h5")
    for name, expected in [("<Sz>", np.cos(2 * run.times)), ("<Sx>", np.sin(2 * run.times)), ("<left>", 1)]:
        np.testing.assert_allclose(run.observables[name], expected, atol=1e-6)
    Path("c.toml").write_text(system.partition("spin_")[0] + "[initial]\nup = 1\ndown = 0")
    assert "need system.spin_orbitals" in cli("run", "c.toml")[2]


def test_a_dump_keeps_its_spin_in_a_field_that_does_not_turn_it(cli):
    Path("h2.fcidump").write_text(re.sub(r"MS2 *= *0", "MS2=2", (ROOT / "examples/h2.fcidump").read_text()))
    found = []
    for field in ("[0, 0, 1e-6]", "[1e-6, 0, 0]"):
        Path("c.toml").write_text(f'[system]\nfcidump = "h2.fcidump"\nspin_orbitals = true\nfield = {field}')
        notes = cli("run", "c.toml", "--steps", 0, "--out", "c.h5", "--force")[1]
        found.append((round(nb.load_run("c.h5").observables["<Sz>"][0]), "is left free" in notes))
    assert found == [(1, False), (0, True)]
    Path("c.toml").write_text(
        '[system]\nfcidump = "h2.fcidump"\nspin_orbitals = true\n[initial]\nup = [1, 0]\ndown = [1, 0]'
    )
    assert "N↑ − N↓ = 0, not the system's spin = 2" in cli("run", "c.toml")[2]


def test_a_dump_of_spin_orbitals_that_does_not_say_so_is_told_how_to():
    Path("oh.fcidump").write_text(unrestricted_dump("in turn").replace("UHF=.TRUE.", ""))
    with pytest.warns(nb.PhysicsWarning, match=r"add UHF=\.TRUE\."):
        nb.read_fcidump("oh.fcidump", spin_orbitals=True)


@pytest.mark.filterwarnings("ignore:the PySCF calculation has not converged", "ignore:the mean field holds more")
def test_an_excess_of_spins_down_stays_one():
    mf = pyscf.M(atom="Li", basis="sto-3g", spin=-1, verbose=0).ROHF().run()
    assert nb.from_pyscf(mf, spin_orbitals=True).spin == -1
