"""The state that is reached from Hartree-Fock by switching the correlations on slowly.

Its "correlator" is Γ[i,j,k,l] = Γ_(ij),(kl) = −i C, which is Hermitian and summed over the spin of the second particle.
"""

from numbers import Real

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, require_memory, smooth_step

from . import SWITCHED, memory, motion_of

# In the system's own unit of time.
SHORTEST_DURATION, LONGEST_DURATION = 1e-7, 1e7
# The default duration in periods of the gap, and in radians of the spread of the levels.
FEWEST_PERIODS, MOST_PERIODS = 3, 6
USUAL_PHASE, MOST_PHASE = 100, 2000
# ρ is looked at this often, to see that it is still a density matrix.
POINTS = 200
LARGEST_ENTRY = 10.0


def switched_state(preparation: nb.Preparation) -> nb.State:
    system, duration = preparation.system, preparation.options["duration"]
    if duration is not None and not _is_time(duration, system.energy_scale):
        shortest, longest = SHORTEST_DURATION / system.energy_scale, LONGEST_DURATION / system.energy_scale
        raise nb.InputError(f"duration must be a time from {shortest:.1g} to {longest:.1g}, got {duration!r}")
    start = nb.hartree_fock(system)
    gap = _gap(system, start.orbitals, start.orbital_energies)
    time = float(duration or _default_duration(gap, float(np.ptp(start.orbital_energies)) or system.energy_scale))
    problem = nb.Problem(
        system=system,
        rho0=start.rho.astype(complex),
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
        kind=SWITCHED,
        rho=rho,
        correlation_energy=energy,
        residual=residual,
        arrays={"correlator": correlator},
        settings={"duration": time, "gap": gap},
    )


def _default_duration(gap: float, spread: float) -> float:
    """A slow switching leaves the state nearer to rest, but gives the instabilities of the GKBA time to grow."""
    period = 2 * np.pi / max(gap, 1e-6 * spread)
    return min(max(USUAL_PHASE / spread, FEWEST_PERIODS * period), MOST_PERIODS * period, MOST_PHASE / spread)


def _is_time(duration: object, scale: float) -> bool:
    is_number = isinstance(duration, Real) and not isinstance(duration, bool)
    return is_number and SHORTEST_DURATION <= float(duration) * scale <= LONGEST_DURATION  # type: ignore[arg-type]


def _gap(system: nb.System, orbitals: Array, levels: Array) -> float:
    """The least energy that lifts an electron. If the system fixes its spin, the electron keeps its own."""
    filled = (system.n_electrons or 0) // system.capacity
    is_up = np.linalg.norm(orbitals[: system.size // 2], axis=0) > 0.5
    allowed = (is_up[filled:, None] == is_up[:filled]) | (system.spin is None)
    lifts = (levels[filled:, None] - levels[:filled])[allowed]
    return float(lifts.min()) if len(lifts) else system.energy_scale
