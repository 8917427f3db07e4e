"""Turn the settings of a job into validated runs, all before the first one starts."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..evaluating.auto import error_for_auto
from ..evaluating.kernel_roles import single_kernel
from ..host.team import Team
from ..inputs.job import Job
from ..inputs.schedule import Schedule
from ..propagating.absorption import tolerance_for
from ..propagating.problems import make_problem
from ..propagating.resolution import unresolved
from ..propagating.run import Run
from ..propagating.trajectory import solver_name
from ..registry.problem import Problem, Setup
from ..registry.records import Propagator
from .settings import Settings


@dataclass(frozen=True, kw_only=True)
class Plan:
    problem: Problem
    propagator: Propagator
    kernel: Any
    stride: int
    stored: dict[str, Any]
    """Further settings to keep with the run."""
    schedule: Schedule | None
    """None if the drive or ramp is a named case's own function."""
    path: Path | None
    resumed: bool
    is_unkicked: bool = False
    earlier: Run | None = None
    """The trajectory so far, once a resumed run is taken up."""

    @property
    def label(self) -> str:
        name = solver_name({**self.stored, "propagator": self.propagator.name, "diagram": self.problem.diagram})
        return f"{name} without the kick" if self.is_unkicked else name

    def unresolved(self) -> list[str]:
        return unresolved(self.problem, self.propagator, self.schedule)


def plan_run(job: Job, setup: Setup, settings: Settings, path: Path | None, team: Team) -> Plan:
    """On the cheapest of the candidates that fits. One whose steps resolve the run goes before any that do not."""
    dt, steps = settings.grid(job, setup)
    schedule, plans, refusals = settings.schedule(job), [], []
    for propagator in settings.candidates():
        options, kernel = settings.options(propagator), settings.kernel(propagator)
        if job.kick and isinstance(usual := propagator.options.get("tolerance"), float):
            options.setdefault("tolerance", min(usual, tolerance_for(job.kick.operator, job.kick.strength)))
        if kernel is not None and error_for_auto(kernel) is None:
            single_kernel(kernel)
        problem = None
        try:
            numerics = (options, settings.stride(), team, settings.diagram(propagator))
            problem = make_problem(schedule.applied_to(setup, dt), dt, steps, propagator, *numerics)
        except InputError as refusal:
            refusals.append(str(refusal))
        # Ranks on other nodes may have less memory.
        if all(team.everyone(problem is not None)) and problem:
            plans.append(
                Plan(
                    problem=problem,
                    propagator=propagator,
                    kernel=kernel,
                    stride=settings.stride(),
                    stored=settings.stored(),
                    schedule=None if setup.drive or setup.ramp else schedule,
                    path=path,
                    resumed="propagator" in settings.resumed,
                )
            )
    if not plans:
        raise InputError("; and ".join(dict.fromkeys(text for each in team.everyone(refusals) for text in each)))
    if len(plans) > 1:
        plans.sort(
            key=lambda plan: (bool(plan.unresolved()), plan.propagator.cost and plan.propagator.cost(plan.problem))
        )
    return plans[0]


def plan_unkicked(kicked: Plan, job: Job, setup: Setup, settings: Settings, path: Path | None, resumed: bool) -> Plan:
    """The same run without its kick, which the spectrum is measured from."""
    unkicked = replace(settings.schedule(job), kicks=()).applied_to(setup, kicked.problem.dt)
    problem = replace(kicked.problem, rho0=unkicked.rho0.astype(complex), drive=unkicked.drive, kick=None)
    return replace(kicked, problem=problem, path=path, resumed=resumed, is_unkicked=True)
