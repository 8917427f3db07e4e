"""Time pairs on kicked molecules, warm and on one thread: python tools/pairs_rates.py [SHARE]

Each run starts from Hartree-Fock. SHARE shortens them all, as 0.1 does to a tenth.
It uses only released names, so the Python of another revision can run it.
"""

import sys

import pyscf
from molecules import WATER, kicked
from threadpoolctl import threadpool_limits

import negfbench as nb

# Geometry in Å, basis, frozen orbitals, and the end of the run.
RUNS = {
    "LiH": ("Li 0 0 0; H 0 0 1.595", "sto-3g", 0, 1000),
    "H2": ("H 0 0 0; H 0 0 0.7408", "cc-pvdz", 0, 1000),
    "N2": ("N 0 0 0; N 0 0 1.098", "sto-3g", 2, 1000),
    "CO": ("C 0 0 0; O 0 0 1.128", "sto-3g", 0, 300),
    "water": (WATER, "cc-pvdz", 1, 1000),
}


def main(share: float) -> None:
    for name, (atoms, basis, frozen, end) in RUNS.items():
        system = nb.from_pyscf(pyscf.M(atom=atoms, basis=basis, verbose=0).RHF().run(), frozen_core=frozen)
        rho = nb.hartree_fock(system).rho
        with threadpool_limits(1):
            _, run = (kicked(system, rho, 0.1, until, {"propagator": "pairs"}) for until in (0.1, share * end))
        print(
            f"{name}, {basis}, N_b = {system.size}: {run.settings['seconds']:.2f} s to t = {share * end:g}, "
            f"energy drift {run.energy_drift:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1.0)
