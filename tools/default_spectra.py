"""Hold the spectra of bare case files against PySCF's FCI: python tools/default_spectra.py [MOLECULE ...]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyscf
from molecules import BRIGHT, KICK, WATER
from pyscf import fci, mcscf

import negfbench as nb

# Geometry in Å, basis, and frozen orbitals.
MOLECULES = {
    "H2": ("H 0 0 0; H 0 0 0.7408", "cc-pvdz", 0),
    "LiH": ("Li 0 0 0; H 0 0 1.595", "6-31g", 0),
    "BeH2": ("Be 0 0 0; H 0 0 1.33; H 0 0 -1.33", "sto-3g", 0),
    "CH4": ("C 0 0 0; H .628 .628 .628; H .628 -.628 -.628; H -.628 .628 -.628; H -.628 -.628 .628", "sto-3g", 1),
    "water": (WATER, "sto-3g", 0),
    "HF": ("F 0 0 0; H 0 0 0.917", "6-31g", 1),
    "N2": ("N 0 0 0; N 0 0 1.098", "sto-3g", 2),
    "CO": ("C 0 0 0; O 0 0 1.128", "sto-3g", 2),
    "BH": ("B 0 0 0; H 0 0 1.232", "sto-3g", 0),
}
LANCZOS_STEPS = 250


def exact_lines(mf: pyscf.scf.hf.RHF, frozen: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies and strengths along z, by Lanczos from z times the ground state."""
    size, electrons = mf.mol.nao - frozen, mf.mol.nelectron - 2 * frozen
    cas = mcscf.CASCI(mf, size, electrons)
    h, eri, orbitals = cas.get_h1eff()[0], cas.get_h2eff(), mf.mo_coeff[:, frozen:]
    energy, ground = fci.direct_spin1.kernel(h, eri, size, electrons, tol=1e-13)
    hamiltonian = fci.direct_spin1.absorb_h1e(h, eri, size, electrons, 0.5)
    kicked = fci.direct_spin1.contract_1e(orbitals.T @ mf.mol.intor("int1e_r")[2] @ orbitals, ground, size, electrons)
    basis, images, vector = [np.ravel(ground)], [energy * np.ravel(ground)], np.ravel(kicked)
    for _ in range(LANCZOS_STEPS):
        for _ in range(2):
            vector = vector - np.transpose(basis) @ (basis @ vector)
        if (norm := np.linalg.norm(vector)) < 1e-9:
            break
        basis.append(vector / norm)
        images.append(vector := np.ravel(fci.direct_spin1.contract_2e(hamiltonian, basis[-1], size, electrons)))
    levels, states = np.linalg.eigh(basis @ np.transpose(images))
    strengths = 2 * (levels - energy) * (basis @ np.ravel(kicked) @ states) ** 2
    # The states of a degenerate level share its strength in an arbitrary way.
    firsts = np.flatnonzero(np.diff(levels, prepend=-np.inf) > 1e-6)
    return levels[firsts] - energy, np.add.reduceat(strengths, firsts)


def main(names: list[str]) -> None:
    for name in names or MOLECULES:
        atoms, basis, frozen = MOLECULES[name]
        mf = pyscf.M(atom=atoms, basis=basis, verbose=0).RHF().run()
        with tempfile.TemporaryDirectory() as folder:
            nb.from_pyscf(mf, frozen_core=frozen).save(Path(folder, "molecule.npz"))
            case = Path(folder, "case.toml")
            case.write_text(f'system.npz = "molecule.npz"\nkick = {{ operator = "z", strength = {KICK} }}')
            start, run = time.perf_counter(), nb.run_case(case)
            seconds = time.perf_counter() - start
        found = nb.absorption_lines(run)
        ours, exact = (
            f"{energies[strengths > BRIGHT][0]:.4f} ({strengths[strengths > BRIGHT][0]:.2f})"
            for energies, strengths in (found, exact_lines(mf, frozen))
        )
        print(
            f"{name}, {basis}: {run.settings['propagator']} {ours}, FCI {exact}, least strength "
            f"{found.table[:, 1].min():.1g}, to t = {run.times[-1]:g} in {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
