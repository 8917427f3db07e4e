"""The run that reaches a correlated state from Hartree-Fock, by switching the correlations on slowly."""

from numbers import Real

import numpy as np

from ..errors import InputError
from ..model.hartree_fock import gap_of, hartree_fock
from ..model.system import System
from ..registry.problem import Preparation, Problem
from .adaptive import AdaptiveStepper
from .switching import smooth_step

# In the system's own unit of time.
SHORTEST_DURATION, LONGEST_DURATION = 1e-7, 1e7
# The default duration in periods of the gap, and in radians of the spread of the levels.
FEWEST_PERIODS, MOST_PERIODS = 3, 6
USUAL_PHASE, MOST_PHASE = 100, 2000
# ρ is put out this often, so that it can be seen to be still a density matrix.
POINTS = 200


def switching_problem(preparation: Preparation, slowness: float = 1.0) -> tuple[Problem, dict[str, float]]:
    """The `Problem` that switches the correlations on slowly, and the settings of the `State` at its end.

    It starts from Hartree-Fock, and is meant for an `AdaptiveStepper`.

    The preparation has the options "tolerance" and "duration". If that is None, it is three to six periods of the gap,
    times `slowness`.

    >>> from negfbench.toolkit import switching_problem
    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> preparation = nb.Preparation(system=dimer, options={"tolerance": 1e-8, "duration": 20})
    >>> problem, settings = switching_problem(preparation)
    >>> print(problem.ramp(0), problem.ramp(20), round(settings["gap"], 6))
    0.0 1.0 2.0
    """
    system, duration = preparation.system, preparation.options["duration"]
    if duration is not None and not _is_time(duration, system.energy_scale):
        shortest, longest = SHORTEST_DURATION / system.energy_scale, LONGEST_DURATION / system.energy_scale
        raise InputError(f"duration must be a time from {shortest:.1g} to {longest:.1g}, got {duration!r}")
    start = hartree_fock(system)
    gap = gap_of(system, start)
    spread = float(np.ptp(start.orbital_energies)) or system.energy_scale
    time = float(duration or slowness * _default_duration(gap, spread))
    problem = Problem(
        system=system,
        rho0=start.rho.astype(complex),
        ramp=lambda t: smooth_step(t / time),
        dt=time / POINTS,
        steps=POINTS,
        diagram=preparation.diagram,
        options={"tolerance": preparation.options["tolerance"]},
    )
    AdaptiveStepper.validate(problem)
    return problem, {"duration": time, "gap": gap}


def hartree_fock_gap(system: System) -> float:
    """Return the least energy that lifts an electron in the Hartree-Fock state of the `system`, within any fixed spin.

    >>> from negfbench.toolkit import hartree_fock_gap
    >>> round(hartree_fock_gap(nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)), 6)
    2.0
    """
    return gap_of(system, hartree_fock(system))


def _default_duration(gap: float, spread: float) -> float:
    """A slow switching leaves the state nearer to rest, but gives the instabilities of the GKBA time to grow."""
    period = 2 * np.pi / max(gap, 1e-6 * spread)
    return min(max(USUAL_PHASE / spread, FEWEST_PERIODS * period), MOST_PERIODS * period, MOST_PHASE / spread)


def _is_time(duration: object, scale: float) -> bool:
    is_number = isinstance(duration, Real) and not isinstance(duration, bool)
    return is_number and SHORTEST_DURATION <= float(duration) * scale <= LONGEST_DURATION  # type: ignore[arg-type]
