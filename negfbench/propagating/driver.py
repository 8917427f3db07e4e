"""Drive a propagator and collect its trajectory."""

from typing import Any

from ..arguments import Progress
from ..errors import InputError
from ..evaluating.adapter import SelfEnergy, for_system
from ..evaluating.auto import error_for_auto, fastest_kernel
from ..evaluating.by_name import self_energy, with_note_shown
from ..evaluating.kernel_roles import DEFAULT_KERNEL, single_kernel
from ..evaluating.trial import require_sound
from ..registry.problem import Problem, Setup
from ..registry.records import Propagator
from .health import BlowUp, advice
from .kernel_settings import estimated_error
from .resolution import free_motion
from .run import Run
from .stepping import Propagation

DEFAULT_PROPAGATOR = "gkba"


def prepare_kernel(propagator: Propagator, name: Any, problem: Setup) -> SelfEnergy | None:
    if not propagator.takes_kernel:
        if name is not None:
            raise InputError(f"{propagator.name} forms no self-energy and takes no kernel; leave out {name!r}")
        return None
    return for_system(_chosen_kernel(DEFAULT_KERNEL if name is None else name, problem), problem.system)


def _chosen_kernel(name: Any, problem: Setup) -> SelfEnergy:
    interaction = problem.system.kernel_interaction
    if (error := error_for_auto(name)) is None:
        kernel = single_kernel(name)
        if kernel.file:
            require_sound(kernel, interaction)
        return with_note_shown(SelfEnergy(kernel.record, interaction))

    def error_in_run(sigma: SelfEnergy) -> float:
        return estimated_error(for_system(sigma, problem.system), problem)

    sigma = fastest_kernel(interaction, error, free_motion(problem) if error else None, error_in_run)
    # Each rank may have timed another winner.
    agreed = problem.team.everyone(sigma.kernel)[0] if isinstance(problem, Problem) else sigma.kernel
    return sigma if sigma.kernel == agreed else self_energy(interaction, agreed)


def solve(problem: Problem, propagator: Propagator, sigma: SelfEnergy | None) -> Run:
    try:
        return run_to_end(Propagation(problem, propagator, sigma))
    except BlowUp as blow_up:
        blow_up.advice = blow_up.advice or advice(blow_up.run, problem, propagator)
        raise


def run_to_end(propagation: Propagation, progress: Progress | None = None) -> Run:
    for done in propagation:
        if progress:
            progress(done, propagation.problem.steps)
    return propagation.run()
