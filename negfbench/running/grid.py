"""The time grid of a job. Its end is settled first, so that another dt never moves it."""

import math
from typing import NamedTuple

from ..inputs.job import Job
from ..propagating.problems import valid_step
from ..propagating.resolution import DEFAULT_STEPS, default_end, default_step, step_at_rest
from ..registry.problem import Setup
from .settings import Settings

# A spectrum of the default length doubles until its lines are sharp, up to this many times its first length.
MOST_LENGTHENING = 8


class Grid(NamedTuple):
    dt: float
    steps: int
    most_steps: int | None = None
    """Set if the run may go on for the sake of its spectrum."""
    may_refine: bool = False
    """Whether nobody has given dt or the number of steps."""


def grid_of(job: Job, setup: Setup, settings: Settings, has_fixed_steps: bool) -> Grid:
    schedule, source = settings.schedule(job), settings.stating_length()
    given_dt = settings.get("dt", job.grid[0] if job.grid else None)

    def usual_dt(duration: float, end: float | None = None) -> float:
        longest = step_at_rest(setup.system, duration) if has_fixed_steps and settings.origin() else math.inf
        return default_step(setup, schedule, longest, end)

    if (steps := source.get("steps")) is not None:
        if source is not settings.case_file or settings.command_line.get("dt") is None:
            dt = usual_dt(steps * default_step(setup, schedule)) if given_dt is None else given_dt
            return Grid(dt, steps, source.get("most_steps"))
        end = steps * (source.get("dt") or usual_dt(steps * default_step(setup, schedule)))
    elif not (end := source.get("until")):
        usual = job.grid[0] * job.grid[1] if job.grid else default_end(setup, schedule, job.spectra.values())
        end = max(usual, 2 * settings.get("switch_on", 0.0))
    dt = usual_dt(end, source.get("until")) if given_dt is None else given_dt
    steps = max(1, math.ceil(end / valid_step(dt) - 1e-6))
    # It may grow by a tenth, to end on a step that is kept.
    if (to_kept_step := -steps % settings.stride()) <= steps / 10:
        steps += to_kept_step
    return Grid(dt, steps, MOST_LENGTHENING * steps if job.spectra and not source else None, given_dt is None)


def fewest_points(job: Job, settings: Settings) -> int:
    """Return how many points the trajectory has at least, as far as that is known before the system's state is."""
    source, dt = settings.stating_length(), settings.get("dt")
    if source is settings.command_line or settings.command_line.get("dt") is None:
        usual = DEFAULT_STEPS if dt is None else 0
        steps = source.get("steps") if source else job.grid[1] if job.grid else usual
        return int(steps or 0) // settings.stride() + 1
    return 1
