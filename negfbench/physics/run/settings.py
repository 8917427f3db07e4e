"""The settings of a job, from four sources in one order of precedence.

1. The command line, or the keywords of `run_case`.
2. The case file.
3. The run that is resumed.
4. The defaults, of which `resolution.py` has those of time and `solvers.py` those of the propagator.

Options are merged one by one. A kernel or option goes only to the propagators that take it, and is refused if it was
meant for none.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

from ...arguments import LARGEST_NUMBER, finite_number, listed, positive_number, whole_number
from ...errors import InputError
from ...harness.candidates.finding import Candidate, single_candidate
from ...host.files import user_path
from ...host.paths import shortened
from ...host.ranks import Team
from ...registry.problem import Setup
from ...registry.records import Propagator
from ..inputs.job import Job
from ..inputs.schedule import Schedule
from ..inputs.sources import Reading
from ..propagators import PROPAGATORS, name_with_options, settings_in_name, shared_with_state
from .files import SIDE_SUFFIXES, NamedOutputs
from .problems import MOST_PHASE, SHORTEST_STEP, valid_step
from .resolution import DEFAULT_STEPS, default_end, default_step, step_at_rest

GRID = ("dt", "steps", "most_steps", "stride", "switch_on")
ORIGINS = ("equilibrium", "state")

Source = Mapping[str, Any]

# A spectrum of the default length doubles until its lines are sharp, up to this many times its first length.
MOST_LENGTHENING = 8


@dataclass(frozen=True, kw_only=True)
class Saving:
    out: Path | None
    resume: bool
    force: bool
    checkpoint_every: float | None
    is_numbered: bool = False
    """Whether a job without `out` writes under the next free name, as the command does, or writes nothing."""

    def __post_init__(self) -> None:
        if self.checkpoint_every is not None:
            finite_number("--checkpoint-every", self.checkpoint_every)

    @classmethod
    def checked(cls, out: str | PathLike[str] | None, resume: bool, force: bool, seconds: float | None) -> Self:
        """Check the keywords of a function, and return the saving that they ask for."""
        if out is None and (resume or seconds is not None):
            raise InputError("resume and checkpoint_every need a file; name one with `out`")
        if out is not None and user_path(out).suffix.lower() in SIDE_SUFFIXES:
            raise InputError("out names the .h5 file, not a plot or table")
        return cls(out=None if out is None else user_path(out), resume=resume, force=force, checkpoint_every=seconds)

    @property
    def has_files(self) -> bool:
        return self.out is not None or self.is_numbered

    def outputs(self, team: Team, inputs: Sequence[Path | None] = ()) -> NamedOutputs:
        return NamedOutputs(self.out, inputs, team, force=self.force, resume=self.resume)


@dataclass(frozen=True, kw_only=True)
class JobRequest:
    case: str
    size: int | None
    reading: Reading
    propagators: list[str]
    diagrams: list[str]
    given: dict[str, Any]
    """The settings that go before those of a case file. None stands for one that was not given."""
    saving: Saving
    team: Team


def given_settings(
    steps: int | None,
    until: float | None,
    dt: float | None,
    stride: int | None,
    switch_on: float | None,
    equilibrium: Mapping[str, Any] | bool | None,
    state: str | PathLike[str] | None,
    kernel: Any,
    options: Mapping[str, Any] | None,
) -> dict[str, Any]:
    if switch_on is not None and not SHORTEST_STEP <= finite_number("switch_on", switch_on) <= MOST_PHASE:
        raise InputError(f"switch_on must be a positive time such as 5, got {switch_on!r}")
    if until is not None and positive_number("until", until) > LARGEST_NUMBER:
        raise InputError(f"until = {until:g} is past the limit of {LARGEST_NUMBER:g}")
    if steps is not None and until is not None:
        raise InputError("steps and until both set the end of the run; give only one")
    equilibrium = {} if equilibrium is True else equilibrium
    for name, value in (("equilibrium", None if equilibrium is False else equilibrium), ("options", options)):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must be a mapping from name to value, got {value!r}")
    if isinstance(equilibrium, Mapping) and state is not None:
        raise InputError("equilibrium prepares a state, and state reads one; give only one")
    return {
        "steps": None if steps is None else whole_number("steps", steps, least=0),
        "until": until,
        "dt": dt,
        "stride": stride,
        "switch_on": switch_on,
        "equilibrium": dict(equilibrium) if isinstance(equilibrium, Mapping) else None if state else equilibrium,
        "state": None if state is None else str(user_path(state).absolute()),
        "kernel": kernel,
        "options": dict(options or {}),
    }


def names_of(what: str, given: Any) -> list[str]:
    """Return the names as a list. Several may be given as a list, or with commas as on the command line."""
    if not all(isinstance(each, str | PathLike) for each in listed(given)):
        raise InputError(f"{what} must be a name, a file or a list of them; `register` gives a name to a record")
    texts = [os.fspath(each) for each in listed(given)]
    return [part for text in texts for part in ([text] if os.path.isfile(text) else map(str.strip, text.split(",")))]


def find_propagator(name: str) -> Candidate:
    return single_candidate(name, PROPAGATORS, here=True)


def with_name_taken_apart(source: Source) -> Source:
    """Return the source with what follows the propagator's name moved into its diagram and its options."""
    if source.get("propagator") is None or not (candidate := find_propagator(source["propagator"])).options:
        return source
    diagram, options = settings_in_name(candidate, source.get("diagram"), source.get("options"))
    named = name_with_options(candidate)
    return {**source, "propagator": candidate.plugin, "diagram": diagram, "options": options, "named": named}


@dataclass(frozen=True)
class Settings:
    command_line: Source
    case_file: Source
    resumed: Source
    starts_at_rest: bool = False
    """Whether the default start is the solver's correlated state."""
    state_kind: str | None = None
    """The kind of the stored state from which the job starts, if there is one."""

    def get(self, name: str, default: Any = None) -> Any:
        values = (source.get(name) for source in (self.command_line, self.case_file, self.resumed))
        return next((value for value in values if value is not None), default)

    def options(self, propagator: Propagator) -> dict[str, Any]:
        merged = {**self.resumed.get("options", {}), **self.stated_options()}
        return {name: value for name, value in merged.items() if name in propagator.options}

    def stated_options(self) -> dict[str, Any]:
        return {**self.case_file.get("options", {}), **self.command_line.get("options", {})}

    def origin(self) -> str | None:
        """Return one of ORIGINS for a run from a correlated state, and otherwise None."""
        sources = (self.command_line, self.case_file, self.resumed)
        for name, value in ((name, source.get(name)) for source in sources for name in ORIGINS):
            if value is not None:
                return None if value is False else name
        return "equilibrium" if self.starts_at_rest else None

    def equilibrium(self) -> dict[str, Any]:
        sources = (self.resumed, self.case_file, self.command_line)
        return {name: value for source in sources for name, value in (source.get("equilibrium") or {}).items()}

    def equilibrium_options(self, propagator: Propagator) -> dict[str, Any]:
        given = shared_with_state(self.options(propagator)) | self.equilibrium()
        return {name: value for name, value in given.items() if name in propagator.equilibrium_options}

    def stored(self) -> dict[str, Any]:
        """Return what a resumed run must know, beyond what every run stores."""
        found = {"switch_on": switch_on} if (switch_on := self.get("switch_on")) else {}
        if named := self.command_line.get("named"):
            found["named"] = named
        if origin := self.origin():
            found[origin] = self.equilibrium() if origin == "equilibrium" else shortened(self.get(origin))
        return found

    def diagram(self, propagator: Propagator) -> str | None:
        return self.get("diagram") if propagator.diagrams else None

    def kernel(self, propagator: Propagator) -> str | None:
        return self.get("kernel") if propagator.takes_kernel else None

    def schedule(self, job: Job) -> Schedule:
        duration = self.get("switch_on")
        return job.schedule if duration is None else job.schedule.switched_on_over(duration)

    def stated_stride(self) -> int | None:
        return None if (stride := self.get("stride")) is None else whole_number("stride", stride)

    def stride(self) -> int:
        """Return the stride that the steps must fit. A default one is chosen later, and fits the steps."""
        return self.stated_stride() or 1

    def stating_length(self) -> Source:
        """Return the first source that says how long the run is, or an empty one."""
        sources = (self.command_line, self.case_file, self.resumed)
        return next((each for each in sources if each.get("steps") is not None or each.get("until")), {})

    def anew(self, **given: Any) -> "Settings":
        """Return the settings of another try, which keeps only the grid and the start of any run that was resumed."""
        return replace(self, command_line={**self.command_line, **given}, resumed=shared_by_job(self.resumed))


def shared_by_job(stored: Source) -> dict[str, Any]:
    """Return those of a run's settings that hold for the other runs of its job too."""
    return {name: stored.get(name) for name in (*GRID, *ORIGINS)}


class Grid(NamedTuple):
    dt: float
    steps: int
    most_steps: int | None = None
    """The limit on the steps, if the run may go on for the sake of its spectrum."""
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
            _require_end_kept(steps, settings.stride())
            return Grid(dt, steps, source.get("most_steps"), source is settings.resumed and _may_still_refine(settings))
        end = steps * (source.get("dt") or usual_dt(steps * default_step(setup, schedule)))
    elif not (end := source.get("until")):
        usual = job.grid[0] * job.grid[1] if job.grid else default_end(setup, schedule, job.spectra.values())
        end = max(usual, 2 * settings.get("switch_on", 0.0))
    dt = usual_dt(end, source.get("until")) if given_dt is None else given_dt
    steps = max(1, math.ceil(end / valid_step(dt) - 1e-6))
    is_open = bool(job.spectra) and not source
    # It may grow by a tenth, to end on a step that is kept. A spectrum only gains by more.
    if (to_kept_step := -steps % settings.stride()) <= steps / 10 or is_open:
        steps += to_kept_step
    _require_end_kept(steps, settings.stride())
    return Grid(
        dt, steps, MOST_LENGTHENING * steps if is_open else None, given_dt is None or _may_still_refine(settings)
    )


class StrideMisfit(InputError):
    """The user's slip, for which no other solver is to be tried."""


def _require_end_kept(steps: int, stride: int) -> None:
    if steps % stride:
        raise StrideMisfit(
            f"the run's {steps} steps are not a multiple of stride = {stride}, so the end would not be kept"
        )


def _may_still_refine(settings: Settings) -> bool:
    """Tell whether a run was interrupted on a dt that nobody has given."""
    stored, is_given = settings.resumed, any(each.get("dt") for each in (settings.command_line, settings.case_file))
    return bool(stored.get("may_refine")) and stored["steps_done"] < stored["steps"] and not is_given


def fewest_points(job: Job, settings: Settings) -> int:
    """Return how many points the trajectory has at least, as far as that is known before the system's state is."""
    source, dt = settings.stating_length(), settings.get("dt")
    if source is settings.command_line or settings.command_line.get("dt") is None:
        usual = DEFAULT_STEPS if dt is None else 0
        steps = source.get("steps") if source else job.grid[1] if job.grid else usual
        return int(steps or 0) // settings.stride() + 1
    return 1
