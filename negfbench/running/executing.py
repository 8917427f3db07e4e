"""Carry out one planned run, with its checkpoints if it has a file."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from ..arguments import Progress
from ..errors import InputError
from ..host.exits import failing_on_exit
from ..host.progress import progress_line
from ..model.validation import Array
from ..propagating.driver import prepare_kernel, run_to_end
from ..propagating.health import BlowUp, advice
from ..propagating.run import Run
from ..propagating.stepping import Propagation
from ..storing.checkpoints import run_with_checkpoints
from ..storing.resuming import resume
from .plans import Plan


def require_progress(progress: object) -> None:
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputError(f"progress must be True, False or a function of (done, total), got {progress!r}")


def take_up(plan: Plan) -> Plan:
    """From its checkpoint on, if it is resumed."""
    if not (plan.resumed and plan.path):
        return plan
    problem, earlier = resume(plan.problem, plan.propagator, plan.stride, plan.path)
    return replace(plan, problem=problem, earlier=earlier)


def execute(
    plan: Plan,
    label: str,
    progress: Progress | bool | None,
    checkpoint_every: float | None,
    observe: Callable[[Run], dict[str, Array]] = lambda run: {},
    kicked_with: Array | None = None,
) -> tuple[Run, Propagation]:
    """Return the run, and its propagation, from which a checkpoint can still be taken."""
    sigma = prepare_kernel(plan.propagator, plan.kernel, plan.problem)
    if kicked_with is not None and plan.earlier and sigma and sigma.kernel != plan.earlier.kernel:
        _require_exact_kernels(plan, plan.earlier, sigma.approximate)
    propagation = Propagation(plan.problem, plan.propagator, sigma, plan.stride, plan.earlier, kicked_with)
    propagation.settings |= plan.stored
    propagation.recorder.must_stay_physical = plan.must_stay_physical
    # Compiled kernels and files say where they come from.
    is_foreign = sigma is not None and sigma.provenance is not None
    with progress_line(label, quiet=progress is not True or plan.problem.team.rank > 0) as bar:
        shown = progress if callable(progress) else bar
        try:
            if plan.path:
                return run_with_checkpoints(propagation, plan.path, observe, shown, checkpoint_every), propagation
            with (
                failing_on_exit(lambda: f"the kernel {plan.kernel} ended the process") if is_foreign else nullcontext()
            ):
                run = run_to_end(propagation, shown)
        except BlowUp as blow_up:
            blow_up.advice = blow_up.advice or advice(blow_up.run, plan.problem, plan.propagator, plan.schedule)
            raise
    return replace(run, observables=observe(run)), propagation


def _require_exact_kernels(plan: Plan, earlier: Run, is_approximate: bool) -> None:
    """A spectrum is the small difference of two runs, in which a kernel's error cancels only if both have the same."""
    if is_approximate or "kernel_error" in earlier.settings:
        raise InputError(
            f"cannot resume {plan.path} with the kernel {plan.kernel}: a spectrum must keep to {earlier.kernel}, "
            "as one of the two is approximate; leave out --kernel, or start anew with --force"
        )
