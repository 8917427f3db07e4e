"""The settings of a job, from four sources in one order of precedence.

1. The command line, or the keywords of `run_case`.
2. The case file.
3. The run that is resumed.
4. The defaults, of which `grid.py` has those of time and `solvers.py` those of the propagator.

Options are merged one by one. A kernel or option goes only to the propagators that take it, and is refused if it was
meant for none.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..arguments import whole_number
from ..harness.candidates import Candidate, single_candidate
from ..host.paths import shortened
from ..inputs.job import Job
from ..inputs.schedule import Schedule
from ..propagating.choosing import PROPAGATORS, name_with_options, settings_in_name
from ..registry.records import Propagator

GRID = ("dt", "steps", "most_steps", "stride", "switch_on")
ORIGINS = ("equilibrium", "state")

Source = Mapping[str, Any]


def find_propagator(name: str) -> Candidate:
    return single_candidate(name, PROPAGATORS, here=True)


def with_name_taken_apart(source: Source) -> Source:
    """What follows the propagator's name counts as if it were given as the diagram and the options."""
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
    """That of a stored state."""

    def get(self, name: str, default: Any = None) -> Any:
        values = (source.get(name) for source in (self.command_line, self.case_file, self.resumed))
        return next((value for value in values if value is not None), default)

    def options(self, propagator: Propagator) -> dict[str, Any]:
        merged = {**self.resumed.get("options", {}), **self.stated_options()}
        return {name: value for name, value in merged.items() if name in propagator.options}

    def stated_options(self) -> dict[str, Any]:
        return {**self.case_file.get("options", {}), **self.command_line.get("options", {})}

    def origin(self) -> str | None:
        """One of ORIGINS, for a run from a correlated state."""
        sources = (self.command_line, self.case_file, self.resumed)
        for name, value in ((name, source.get(name)) for source in sources for name in ORIGINS):
            if value is not None:
                return None if value is False else name
        return "equilibrium" if self.starts_at_rest else None

    def equilibrium(self) -> dict[str, Any]:
        sources = (self.resumed, self.case_file, self.command_line)
        return {name: value for source in sources for name, value in (source.get("equilibrium") or {}).items()}

    def equilibrium_options(self, propagator: Propagator) -> dict[str, Any]:
        return {name: value for name, value in self.equilibrium().items() if name in propagator.equilibrium_options}

    def stored(self) -> dict[str, Any]:
        """What a resumed run must know, beyond what every run stores."""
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

    def stride(self) -> int:
        return whole_number("stride", self.get("stride", 1))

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
