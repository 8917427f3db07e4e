"""Take benzene in cc-pVDZ from PySCF through Hartree-Fock to one Σ, and show the peak of memory after each stage.

It uses only released names, so the Python of another revision can run it.
"""

import resource
import sys
import time

import numpy as np
import pyscf

import negfbench as nb

# Distances from the centre, in Å.
RADII = {"C": 1.39, "H": 2.48}
BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


def main() -> None:
    start = time.perf_counter()

    def report(stage: str) -> None:
        nonlocal start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_UNIT / 2**30
        print(f"{stage}: {time.perf_counter() - start:.0f} s, peak so far {peak:.2f} GiB", flush=True)
        start = time.perf_counter()

    angles = np.arange(6) * np.pi / 3
    atoms = [(name, (r * np.cos(angle), r * np.sin(angle), 0)) for name, r in RADII.items() for angle in angles]
    mf = pyscf.M(atom=atoms, basis="cc-pvdz", verbose=0).RHF().run()
    report(f"PySCF, E = {mf.e_tot:.8f}")
    system = nb.from_pyscf(mf)
    report(f"from_pyscf, v of {system.interaction.dense().nbytes / 2**30:.2f} GiB")
    state = nb.hartree_fock(system)
    report(f"Hartree-Fock, E = {state.energy:.8f}")
    sigma = nb.self_energy(system.interaction)(1j * state.rho, 1j * (state.rho - np.eye(system.size)))
    report(f"Σ, of trace {np.trace(sigma):.8f}")


if __name__ == "__main__":
    main()
