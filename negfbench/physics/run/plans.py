"""Plan one validated run from the settings of a job, and carry it out."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...arguments import Progress
from ...errors import InputError
from ...host.programs import failing_on_exit
from ...host.progress import progress_line
from ...host.ranks import Team
from ...model.validation import Array
from ...registry.problem import Problem, Setup
from ...registry.records import Propagator
from ..inputs.job import Job
from ..inputs.schedule import Kick, Schedule
from ..spectra.absorption import tolerance_for
from ..trajectory import solver_name
from .checkpoints import resume, run_with_checkpoints
from .health import BlowUp, advice
from .problems import least_stride, make_problem, require_solvable, usual_stride, with_method
from .resolution import unresolved
from .run import Run
from .settings import Grid, Settings, StrideMisfit, grid_of
from .stepping import Meter, Propagation, prepare_kernel, run_to_end

# What a job may still change of its grid, and so must know when it is resumed.
OPEN_ENDS = ("most_steps", "may_refine")


@dataclass(frozen=True, kw_only=True)
class RunPlan:
    problem: Problem
    propagator: Propagator
    kernel: Any
    stride: int
    stored: dict[str, Any]
    """Further settings to keep with the run."""
    schedule: Schedule | None
    """None if the drive or ramp is a named case's own function."""
    path: Path | None = None
    resumed: bool = False
    role: str = ""
    """What tells it from the other runs of a spectrum."""
    must_stay_physical: bool = False
    earlier: Run | None = None
    """The trajectory so far, once a resumed run is taken up."""

    @property
    def label(self) -> str:
        name = solver_name({**self.stored, "propagator": self.propagator.name, "diagram": self.problem.diagram})
        return f"{name} {self.role}".strip()

    def unresolved(self) -> list[str]:
        return unresolved(self.problem, self.propagator, self.schedule)

    def seconds(self) -> float:
        """Return the propagator's own estimate, or 0 if it makes none."""
        return self.propagator.cost(self.problem) if self.propagator.cost else 0.0


def plan_run(
    job: Job, setup: Setup, settings: Settings, solvers: Sequence[Propagator], team: Team, has_fixed_steps: bool = False
) -> tuple[RunPlan, Grid]:
    """Plan on the cheapest of the solvers that fits. One whose steps resolve the run goes before any that do not.

    `has_fixed_steps` says that another run of the job has them, and that this one should share its grid.
    """
    schedule, found, refusals = settings.schedule(job), [], []
    if job.spectra:
        schedule = replace(schedule, kicks=schedule.kicks[:1])
    for propagator in solvers:
        grid = grid_of(job, setup, settings, has_fixed_steps or propagator.order is not None)
        options, kernel = settings.options(propagator), settings.kernel(propagator)
        if job.spectra and isinstance(usual := propagator.options.get("tolerance"), float):
            needed = (tolerance_for(kick.operator, kick.strength) for kick in job.spectra.values() if kick.is_felt)
            options.setdefault("tolerance", min([usual, *needed]))
        problem = None
        try:
            numerics = (options, settings.stated_stride(), team, settings.diagram(propagator))
            problem = make_problem(schedule.applied_to(setup, grid.dt), grid.dt, grid.steps, propagator, *numerics)
            if not (settings.stated_stride() or usual_stride(problem)):
                grid, problem = _fitted_to_stride(grid, problem, settings), None
                problem = make_problem(schedule.applied_to(setup, grid.dt), grid.dt, grid.steps, propagator, *numerics)
        except StrideMisfit:
            raise
        except InputError as refusal:
            refusals.append(str(refusal))
        # Ranks on other nodes may have less memory.
        if all(team.everyone(problem is not None)) and problem:
            plan = RunPlan(
                problem=problem,
                propagator=propagator,
                kernel=kernel,
                stride=settings.stated_stride() or usual_stride(problem) or 1,
                stored=settings.stored() | {name: getattr(grid, name) for name in OPEN_ENDS if getattr(grid, name)},
                schedule=None if setup.drive or setup.ramp else schedule,
            )
            found.append((plan, grid))
    if not found:
        raise InputError("; and ".join(dict.fromkeys(text for each in team.everyone(refusals) for text in each)))
    return found[0] if len(found) == 1 else min(found, key=lambda each: (bool(each[0].unresolved()), each[0].seconds()))


def _fitted_to_stride(grid: Grid, problem: Problem, settings: Settings) -> Grid:
    """Return the grid with the few more steps that let a default stride keep the end, unless the steps are stated."""
    steps = grid.steps + -grid.steps % least_stride(problem)
    if settings.stating_length().get("steps") is not None:
        raise StrideMisfit(
            f"ρ of this lattice is kept at about every {least_stride(problem)} steps, but no such stride divides "
            f"{grid.steps}; take {steps} steps, or give a stride"
        )
    return grid._replace(steps=steps)


def with_kicks(plan: RunPlan, setup: Setup, kicks: tuple[Kick, ...], role: str) -> RunPlan:
    """Return the same run with other kicks, or with none."""
    assert plan.schedule
    kicked = replace(plan.schedule, kicks=kicks).applied_to(setup, plan.problem.dt)
    problem = replace(plan.problem, rho0=kicked.rho0.astype(complex), drive=kicked.drive, kick=kicked.kick)
    if (problem := with_method(problem, plan.propagator)).per_momentum != plan.problem.per_momentum:
        require_solvable(problem, plan.propagator, plan.stride, problem.team.size)
    return replace(plan, problem=problem, role=role)


def require_progress(progress: object) -> None:
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputError(f"progress must be True, False or a function of (done, total), got {progress!r}")


def take_up(plan: RunPlan) -> RunPlan:
    """Return the plan from its checkpoint on if it is resumed, and otherwise unchanged."""
    if not (plan.resumed and plan.path):
        return plan
    problem, earlier = resume(plan.problem, plan.propagator, plan.stride, plan.path)
    return replace(plan, problem=problem, earlier=earlier)


def execute(
    plan: RunPlan,
    label: str,
    progress: Progress | bool | None,
    checkpoint_every: float | None,
    observe: Callable[[Run], dict[str, Array]] = lambda run: {},
    kicked_with: Array | None = None,
    meter: Meter | None = None,
) -> tuple[Run, Propagation]:
    """Return the run, and its propagation, from which a checkpoint can still be taken."""
    sigma = None if plan.problem.per_momentum else prepare_kernel(plan.propagator, plan.kernel, plan.problem)
    if kicked_with is not None and plan.earlier and sigma and sigma.kernel != plan.earlier.kernel:
        _require_exact_kernels(plan, plan.earlier, sigma.approximate)
    propagation = Propagation(plan.problem, plan.propagator, sigma, plan.stride, plan.earlier, kicked_with, meter)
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


def _require_exact_kernels(plan: RunPlan, earlier: Run, is_approximate: bool) -> None:
    """A spectrum is the small difference of two runs, in which a kernel's error cancels only if both have the same."""
    if is_approximate or "kernel_error" in earlier.settings:
        raise InputError(
            f"cannot resume {plan.path} with the kernel {plan.kernel}: a spectrum must keep to {earlier.kernel}, "
            "as one of the two is approximate; leave out --kernel, or start anew with --force"
        )
