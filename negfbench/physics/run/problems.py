"""Turn a user's request into a validated problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...arguments import positive_number, whole_number
from ...errors import InputError, unknown_name
from ...host.memory import require_memory
from ...host.ranks import Team, ranks_on_node
from ...model.formulas import SECOND_BORN
from ...model.state import State
from ...model.system import density_matrix
from ...registry.problem import Problem, Setup
from ...registry.records import Propagator
from ..propagators import require_shareable, require_takes_state, require_takes_system, solved_diagram
from ..trajectory import require_state_of
from .resolution import fastest_frequency

# Stated limits. No run past them could end.
SHORTEST_STEP = 1e-12
MOST_STEPS = 10**9
MOST_PHASE = 1e9

# By default, a run in momentum space keeps about this much of the whole ρ.
USUAL_TRAJECTORY_BYTES = 6e8


def make_problem(
    setup: Setup,
    dt: float,
    steps: int,
    propagator: Propagator,
    options: Mapping[str, Any] | None = None,
    stride: int | None = None,
    team: Team | None = None,
    diagram: str | None = None,
) -> Problem:
    """Validate a run, and refuse one that cannot fit in memory."""
    # Before anything that one rank alone might refuse.
    ranks = ranks_on_node(team or Team())
    for name, function in (("drive", setup.drive), ("ramp", setup.ramp)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of time, got {type(function).__name__}")
    for option in options or {}:
        if option not in propagator.options:
            raise unknown_name(f"{propagator.name} option", option, propagator.options)
    if setup.initial:
        require_takes_state(propagator, setup.initial)
    require_takes_system(propagator, setup.system)
    of_state = setup.initial.settings.get("diagram", SECOND_BORN) if setup.initial and propagator.diagrams else None
    diagram = solved_diagram(propagator, of_state if diagram is None else diagram)
    if of_state and diagram != of_state:
        raise InputError(f"the state is one of {of_state}, and is not at rest under {diagram}; prepare it for that")
    problem = Problem(
        diagram=diagram,
        system=setup.system,
        # The GKBA may take a state's occupations just outside [0, 1].
        rho0=setup.rho0.astype(complex) if setup.initial else density_matrix(setup.system, setup.rho0),
        initial=setup.initial,
        kick=setup.kick,
        drive=setup.drive,
        ramp=setup.ramp,
        ramp_mean_field=setup.ramp_mean_field,
        dt=valid_step(dt),
        steps=whole_number("steps", steps, least=0),
        options={**propagator.options, **(options or {})},
        team=team or Team(),
    )
    require_shareable(propagator, problem.team)
    # A bad drive or ramp is refused before any work is done.
    problem.h(0.0)
    problem.coupling(0.0)
    # Reading a drive at every step takes long, so what cannot fit even at best is refused first.
    at_best = with_method(replace(problem, drive=None), propagator)
    if at_best.per_momentum:
        require_solvable(at_best, propagator, stride, ranks)
        _require_an_end(at_best)
        problem = with_method(problem, propagator) if problem.drive else at_best
    if not problem.per_momentum:
        require_solvable(problem, propagator, stride, ranks)
        _require_an_end(problem)
    return problem


def require_solvable(problem: Problem, propagator: Propagator, stride: int | None, ranks: int) -> None:
    if propagator.validate:
        propagator.validate(problem)
    require_fit(problem, propagator, stride or usual_stride(problem) or least_stride(problem), ranks)


def with_method(problem: Problem, propagator: Propagator) -> Problem:
    """Return the problem with the propagator's word on whether it is solved for each k."""
    return replace(problem, per_momentum=bool(propagator.per_momentum and propagator.per_momentum(problem)))


def _most_kept(problem: Problem) -> int:
    """Return how many points after t = 0 a run keeps by default, if it has as many steps."""
    fitting = int(USUAL_TRAJECTORY_BYTES / trajectory_bytes(problem.system.size, 1)) - 1
    return max(1, min(problem.steps, fitting) if problem.per_momentum else problem.steps)


def least_stride(problem: Problem) -> int:
    return max(1, math.ceil(problem.steps / _most_kept(problem)))


def usual_stride(problem: Problem) -> int | None:
    """Return a stride near the least one that divides the steps, or None if there is none, as for a large prime."""
    least = least_stride(problem)
    near = [*range(least, 4 * least), *range(least - 1, (least - 1) // 2, -1)]
    return next((stride for stride in near if problem.steps % stride == 0), None)


def started_from(setup: Setup, state: State) -> Setup:
    require_state_of(setup.system, state)
    return replace(setup, rho0=state.rho, initial=state)


def valid_step(dt: float) -> float:
    if not SHORTEST_STEP <= positive_number("dt", dt) <= 1 / SHORTEST_STEP:
        raise InputError(
            f"dt = {dt:g} is outside the limits, {SHORTEST_STEP:g} to {1 / SHORTEST_STEP:g}; use another unit"
        )
    return float(dt)


def require_trajectories_fit(size: int, points: int, team: Team) -> None:
    what = f"a trajectory of {points} points with N_b = {size}"
    require_memory(
        trajectory_bytes(size, points),
        what,
        "use fewer steps, a larger stride or a smaller basis",
        ranks_on_node(team),
    )


def trajectory_bytes(size: int, points: int) -> int:
    """Return the bytes for ρ, and for what is derived from it for tables and plots."""
    return (16 * size**2 + 100 * size + 200) * points


def require_fit(problem: Problem, propagator: Propagator, stride: int, ranks: int) -> None:
    size = problem.system.size
    needed = trajectory_bytes(size, problem.steps // stride + 1) + (
        propagator.memory(problem) if propagator.memory else 0
    )
    if problem.system.interaction.kind == "general":
        # The Hartree-Fock matrix, and a kernel's packed copies.
        needed += (
            (4 if propagator.takes_kernel else 1) + 3 * problem.system.spin_orbitals
        ) * problem.system.interaction.dense().nbytes
    what = f"{propagator.name} with N_b = {size} and {problem.steps} steps"
    mend = "use fewer steps, a larger stride, a smaller basis or another propagator"
    if problem.system.cells and propagator.per_momentum and not problem.per_momentum:
        mend += "; for each k it solves only an on-site U, with a state and a drive that repeat from cell to cell"
    require_memory(needed, what, mend, ranks)


def _require_an_end(problem: Problem) -> None:
    if problem.steps > MOST_STEPS:
        raise InputError(f"steps = {problem.steps} is past the limit of {MOST_STEPS:,}; take fewer and longer ones")
    duration, frequency = problem.dt * problem.steps, fastest_frequency(problem)
    if duration * frequency > MOST_PHASE:
        raise InputError(
            f"a run to t = {duration:g} with frequencies up to {frequency:.3g} is past the limit of {MOST_PHASE:g} "
            "radians; shorten it, and see that dt is in the inverse of the unit of energy"
        )
