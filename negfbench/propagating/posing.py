"""Turn a user's request into a validated problem."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError, unknown_name
from ..host.cores import ranks_on_node
from ..host.memory import require_memory
from ..host.team import Team
from ..model.system import density_matrix
from ..model.validation import positive_number, whole_number
from ..registry.loading import propagators
from ..registry.problem import Problem, Setup
from ..registry.records import Propagator


def pose(
    setup: Setup,
    dt: float,
    steps: int,
    propagator: Propagator,
    options: Mapping[str, Any] | None = None,
    stride: int = 1,
    team: Team | None = None,
) -> Problem:
    """Validate a run, and refuse one that cannot fit in memory."""
    for name, function in (("drive", setup.drive), ("ramp", setup.ramp)):
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of time, got {type(function).__name__}")
    for option in options or {}:
        if option not in propagator.options:
            raise unknown_name(f"{propagator.name} option", option, propagator.options)
    problem = Problem(
        system=setup.system,
        rho0=density_matrix(setup.system, setup.rho0),
        drive=setup.drive,
        ramp=setup.ramp,
        ramp_mean_field=setup.ramp_mean_field,
        dt=positive_number("dt", dt),
        steps=whole_number("steps", steps, least=0),
        options={**propagator.options, **(options or {})},
        team=team or Team(),
    )
    if steps % whole_number("stride", stride):
        raise InputError(f"steps = {steps} is not a multiple of stride = {stride}, so the end would not be kept")
    if problem.team.size > 1 and not propagator.parallel:
        sharing = [name for name, other in propagators().items() if other.parallel]
        raise InputError(
            f"{propagator.name} cannot be shared among {problem.team.size} ranks; "
            f"run it without mpiexec, or choose from: {', '.join(sharing)}"
        )
    # A bad drive or ramp is refused before any work is done.
    problem.h(0.0)
    problem.coupling(0.0)
    if propagator.validate:
        propagator.validate(problem)
    _require_fit(problem, propagator, stride)
    return problem


def _require_fit(problem: Problem, propagator: Propagator, stride: int) -> None:
    size = problem.system.size
    output = (16 * size**2 + 24) * (problem.steps // stride + 1)
    needed = output + (propagator.memory(problem) if propagator.memory else 0)
    if problem.system.interaction.kind == "general":
        # The Hartree-Fock matrix, and a kernel's packed copies.
        needed += (4 if propagator.takes_kernel else 1) * problem.system.interaction.dense().nbytes
    what = f"{propagator.name} with N_b = {size} and {problem.steps} steps"
    require_memory(
        ranks_on_node(problem.team) * needed,
        what,
        "use fewer steps, a larger stride, a smaller basis or another propagator",
    )
