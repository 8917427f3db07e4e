"""The state that is reached from Hartree-Fock by switching the correlations on slowly.

Its "correlator" is Γ[i,j,k,l] = Γ_(ij),(kl) = −i C, which is Hermitian and summed over the spin of the second particle.
"""

from numbers import Real

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, require_memory, smooth_step

from . import SWITCHED, memory, motion_of

LONGEST_DURATION = 1e6
# ρ is looked at this often, to see that it is still a density matrix.
POINTS = 200
LARGEST_ENTRY = 10.0


def switched_state(preparation: nb.Preparation) -> nb.State:
    system, duration = preparation.system, preparation.options["duration"]
    if isinstance(duration, bool) or not isinstance(duration, Real) or not 1e-6 <= float(duration) <= LONGEST_DURATION:
        raise nb.InputError(f"duration must be a time from 1e-06 to {LONGEST_DURATION:g}, got {duration!r}")
    time = float(duration)
    problem = nb.Problem(
        system=system,
        rho0=nb.hartree_fock(system).rho.astype(complex),
        ramp=lambda t: smooth_step(t / time),
        dt=time / POINTS,
        steps=POINTS,
        diagram=preparation.diagram,
        options={"tolerance": preparation.options["tolerance"]},
    )
    AdaptiveStepper.validate(problem)
    needed = memory(problem) + 5 * 16 * system.size**4
    require_memory(needed, f"a switched state with N_b = {system.size}", "choose a smaller basis")
    motion = motion_of(problem)
    for steps in motion.steps():
        if not np.abs(steps.rho).max() < LARGEST_ENTRY:
            raise FloatingPointError("the density matrix grew without bound")
    rho, correlator, residual = motion.present()
    energy = np.ravel(steps.correlation_energy)[-1]
    return nb.State(
        kind=SWITCHED, rho=rho, correlation_energy=energy, residual=residual, arrays={"correlator": correlator}
    )
