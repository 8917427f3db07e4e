"""Reach a correlated state from Hartree-Fock, by switching the correlations on slowly."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import numpy as np

from ..errors import InputError
from ..model.hartree_fock import gap_of, hartree_fock
from ..model.state import State
from ..model.system import System
from ..registry.problem import Preparation, Problem
from .adaptive import AdaptiveStepper

# In the system's own unit of time.
SHORTEST_DURATION, LONGEST_DURATION = 1e-7, 1e7
# The default duration in periods of the gap, and in radians of the spread of the levels.
FEWEST_PERIODS, MOST_PERIODS = 3, 6
USUAL_PHASE, MOST_PHASE = 100, 2000
# ρ is put out this often, so that it can be seen to be still a density matrix.
POINTS = 200
# The duration of a switching times the gap: below the first it is all but sudden, and at the second it is slow.
SUDDEN_PHASE, SLOW_PHASE = 2.0, 30.0
# Of a state that was switched over the default duration, in the system's own unit of energy.
MOST_RESIDUAL = 0.02
MOST_DOUBLINGS = 3


def smooth_step(x: float) -> float:
    """Return x − sin(2πx) / 2π from 0 to 1, and 1 after that. Its first two derivatives vanish at both ends.

    >>> from negfbench.toolkit import smooth_step
    >>> [round(smooth_step(x), 3) for x in (0, 0.25, 0.5, 2)]
    [0.0, 0.091, 0.5, 1.0]
    """
    return 1.0 if x >= 1 else x - math.sin(2 * math.pi * x) / (2 * math.pi)


def switching_problem(preparation: Preparation, slowness: float = 1.0) -> tuple[Problem, dict[str, float]]:
    """Return the `Problem` that switches the correlations on slowly, and the settings of the `State` at its end.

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


def switched_state(preparation: Preparation, switch: Callable[[Problem], State], slowness: float = 1.0) -> State:
    """Return the `State` that `switch` makes of the `switching_problem` of this `preparation` and `slowness`.

    A default duration doubles while that brings a state which is far from rest nearer to it.

    >>> from negfbench.toolkit import switched_state
    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> preparation = nb.Preparation(system=dimer, options={"tolerance": 1e-8, "duration": 20})
    >>> def switch(problem):
    ...     return nb.State(kind="mean field", rho=problem.rho0, correlation_energy=0, residual=0)
    >>> switched_state(preparation, switch).settings["duration"]
    20.0
    """

    def over(duration: float | None) -> State:
        options = {**preparation.options, "duration": duration}
        problem, settings = switching_problem(replace(preparation, options=options), slowness)
        return replace(switch(problem), settings=settings)

    def is_restless(state: State) -> bool:
        return given is None and state.residual > MOST_RESIDUAL * preparation.system.energy_scale

    state = over(given := preparation.options["duration"])
    with suppress(FloatingPointError):
        for _ in range(MOST_DOUBLINGS):
            if not is_restless(state) or (slower := over(2 * state.settings["duration"])).residual >= state.residual:
                break
            state = slower
    duration, gap = state.settings["duration"], state.settings["gap"]
    if 0 < duration * gap < SUDDEN_PHASE:
        doubt = f"a switching over {duration:.3g} is too fast for the gap of {gap:.3g}, so the state is not at rest"
        doubt += f"; give a duration of {float(f'{SLOW_PHASE / gap:.1g}'):g} or so"
    elif is_restless(state):
        doubt = f"the state is still {state.residual:.1g} from rest after a switching over {duration:.3g}"
        doubt += "; give a far longer duration, or take another propagator"
    else:
        return state
    return replace(state, settings={**state.settings, "doubt": doubt})


def hartree_fock_gap(system: System) -> float:
    """Return the least energy that lifts an electron in the Hartree-Fock state of the `system`, within any fixed spin.

    >>> from negfbench.toolkit import hartree_fock_gap
    >>> round(hartree_fock_gap(nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)), 6)
    2.0
    """
    return gap_of(system, hartree_fock(system))


def _default_duration(gap: float, spread: float) -> float:
    """Return a duration that is slow enough to end near rest, but leaves the GKBA's instabilities little time."""
    period = 2 * np.pi / max(gap, 1e-6 * spread)
    return min(max(USUAL_PHASE / spread, FEWEST_PERIODS * period), MOST_PERIODS * period, MOST_PHASE / spread)


def _is_time(duration: object, scale: float) -> bool:
    is_number = isinstance(duration, Real) and not isinstance(duration, bool)
    return is_number and SHORTEST_DURATION <= float(duration) * scale <= LONGEST_DURATION  # type: ignore[arg-type]
