"""Write the integrals of the `methane` case: python tools/make_methane.py (needs PySCF).

The output is committed, because a basis can end inside a degenerate shell, where another PySCF build would
choose other orbitals.
"""

from pathlib import Path

import numpy as np
from pyscf import ao2mo, dft, gto

ORBITALS = 24
BOND_ANGSTROM = 1.089
TARGET = Path(__file__).parents[1] / "plugins/cases/negfbench_cases/methane.npz"


def main() -> None:
    corners = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) * BOND_ANGSTROM / np.sqrt(3)
    atoms = [("C", (0, 0, 0)), *(("H", corner) for corner in corners)]
    molecule = gto.M(atom=atoms, basis="gth-dzvp", pseudo="gth-pade", verbose=0)
    kohn_sham = dft.RKS(molecule, xc="lda,vwn").run(conv_tol=1e-12)
    if not kohn_sham.converged:
        raise SystemExit("the Kohn-Sham calculation did not converge")
    orbitals = kohn_sham.mo_coeff[:, :ORBITALS]
    np.savez_compressed(
        TARGET,
        h=orbitals.T @ kohn_sham.get_hcore() @ orbitals,
        eri=ao2mo.restore(8, ao2mo.kernel(molecule, orbitals), ORBITALS),
        e_core=molecule.energy_nuc(),
    )
    print("Kohn-Sham levels:", kohn_sham.mo_energy[:ORBITALS].round(4))


if __name__ == "__main__":
    main()
