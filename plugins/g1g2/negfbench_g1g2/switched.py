"""The state that is reached from Hartree-Fock by switching the correlations on slowly.

Its "correlator" is Γ[i,j,k,l] = Γ_(ij),(kl) = −i C, which is Hermitian and summed over the spin of the second particle.
"""

import numpy as np

import negfbench as nb
from negfbench.toolkit import require_memory

from . import SWITCHED, memory, motion_of

LARGEST_ENTRY = 10.0


def switch(problem: nb.Problem) -> nb.State:
    system = problem.system
    needed = memory(problem) + 5 * 16 * system.size**4
    require_memory(needed, f"a switched state with N_b = {system.size}", "choose a smaller basis")
    motion = motion_of(problem)
    for steps in motion.steps():
        if not np.abs(steps.rho).max() < LARGEST_ENTRY:
            raise FloatingPointError("the density matrix grew without bound")
    rho, correlator, residual = motion.present()
    energy = np.ravel(steps.correlation_energy)[-1]
    return nb.State(
        kind=SWITCHED,
        rho=rho,
        correlation_energy=energy,
        residual=residual,
        arrays={"correlator": correlator},
    )
