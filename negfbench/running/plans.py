"""Turn the settings of a job into validated runs, all before the first one starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.team import Team
from ..inputs.job import Job
from ..inputs.schedule import Kick, Schedule
from ..propagating.absorption import tolerance_for
from ..propagating.problems import make_problem
from ..propagating.resolution import unresolved
from ..propagating.run import Run
from ..propagating.trajectory import solver_name
from ..registry.problem import Problem, Setup
from ..registry.records import Propagator
from .grid import Grid, grid_of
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
) -> tuple[Plan, Grid]:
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
            numerics = (options, settings.stride(), team, settings.diagram(propagator))
            problem = make_problem(schedule.applied_to(setup, grid.dt), grid.dt, grid.steps, propagator, *numerics)
        except InputError as refusal:
            refusals.append(str(refusal))
        # Ranks on other nodes may have less memory.
        if all(team.everyone(problem is not None)) and problem:
            plan = Plan(
                problem=problem,
                propagator=propagator,
                kernel=kernel,
                stride=settings.stride(),
                stored=settings.stored() | ({"most_steps": grid.most_steps} if grid.most_steps else {}),
                schedule=None if setup.drive or setup.ramp else schedule,
            )
            found.append((plan, grid))
    if not found:
        raise InputError("; and ".join(dict.fromkeys(text for each in team.everyone(refusals) for text in each)))
    return found[0] if len(found) == 1 else min(found, key=lambda each: (bool(each[0].unresolved()), each[0].seconds()))


def with_kicks(plan: Plan, setup: Setup, kicks: tuple[Kick, ...], role: str) -> Plan:
    """Return the same run with other kicks, or with none."""
    assert plan.schedule
    kicked = replace(plan.schedule, kicks=kicks).applied_to(setup, plan.problem.dt)
    problem = replace(plan.problem, rho0=kicked.rho0.astype(complex), drive=kicked.drive, kick=kicked.kick)
    return replace(plan, problem=problem, role=role)
