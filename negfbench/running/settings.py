"""The settings of a job, from four sources in one order of precedence.

1. The command line, or the keywords of `run_case`.
2. The case file.
3. The run that is resumed.
4. The defaults: a named case's own grid or else one that resolves the run, and the cheapest GKBA solver that fits.

Options are merged one by one. A kernel or option goes only to the propagators that take it, and is refused if it was
meant for none.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..arguments import whole_number
from ..errors import InputError, unknown_name
from ..harness.candidates import Candidate, single_candidate
from ..inputs.job import Job
from ..inputs.schedule import Schedule
from ..propagating.abilities import require_known_diagram, require_offer
from ..propagating.choosing import PROPAGATORS, name_with_options, settings_in_name
from ..propagating.problems import valid_step
from ..propagating.resolution import DEFAULT_STEPS, default_grid, spectrum_end
from ..registry.listings import propagators
from ..registry.problem import Setup
from ..registry.records import DEFAULT_EQUATIONS, Propagator

GRID = ("dt", "steps", "stride", "switch_on")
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
    state_of: str | None = None
    """The propagator that prepared a stored state."""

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
        return next((name for source in sources for name in ORIGINS if source.get(name) is not None), None)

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
            found[origin] = self.equilibrium() if origin == "equilibrium" else self.get(origin)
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

    def fewest_points(self, job: Job) -> int:
        """Of the trajectory, known before the system's state is."""
        return int(self.get("steps", job.grid[1] if job.grid else DEFAULT_STEPS)) // self.stride() + 1

    def grid(self, job: Job, setup: Setup) -> tuple[float, int]:
        """dt and steps. A default run may grow a tenth to fit the stride.

        It outlasts --switch-on by as much again, and a spectrum's kick by several periods of the gap.
        """
        dt, steps = job.grid or (None, DEFAULT_STEPS)
        if (dt := self.get("dt", dt)) is None:
            dt, steps = default_grid(setup, self.schedule(job))
        end = max(2 * self.get("switch_on", 0.0), spectrum_end(setup, job.kick) if job.kick else 0.0)
        steps = max(steps, math.ceil(end / valid_step(dt) - 1e-6))
        to_kept_step = -steps % self.stride()
        return dt, self.get("steps", steps + to_kept_step if to_kept_step <= steps / 10 else steps)

    def candidates(self) -> list[Propagator]:
        """The propagator that is named, or else the GKBA solvers that take the kernel and the options.

        A state or diagram that none of them can have goes to a propagator that can.
        """
        if (name := self.get("propagator")) is not None:
            return [find_propagator(name).plain]
        solvers = [each for each in propagators().values() if each.equations == DEFAULT_EQUATIONS and each.cost]
        if self.origin() == "equilibrium":
            wanted = self.equilibrium().keys()
            able = [each for each in propagators().values() if each.equilibrium]
            able = [each for each in able if wanted <= each.equilibrium_options.keys()] or able
            solvers = [each for each in solvers if each in able] or able[:1]
        elif self.state_of in propagators().keys() - {each.name for each in solvers}:
            solvers = [propagators()[self.state_of]]
        if (diagram := self.get("diagram")) is not None:
            require_known_diagram(diagram)
            able = [each for each in propagators().values() if diagram in each.diagrams]
            solvers = [each for each in solvers if each in able] or able[:1]
        wishes = {"kernel": self.get("kernel"), "options": self.stated_options()}
        _require_taken(wishes, solvers)
        fitting = [
            each
            for each in solvers
            if (each.takes_kernel or wishes["kernel"] is None) and wishes["options"].keys() <= each.options.keys()
        ]
        if not fitting:
            raise InputError("no GKBA solver takes this kernel and these options together; name a --propagator")
        return fitting

    def require_all_taken(self, chosen: Sequence[Propagator]) -> None:
        _require_taken(self.command_line, chosen)
        if self.origin() == "equilibrium":
            self._require_state_options_taken(chosen)
        meant_for = self.case_file.get("propagator")
        if meant_for is None:
            _require_taken(self.case_file, list(propagators().values()) if self.get("propagator") else chosen)
        else:
            _require_taken(self.case_file, [each for each in chosen if each.name == meant_for])

    def _require_state_options_taken(self, chosen: Sequence[Propagator]) -> None:
        known = {option for each in propagators().values() for option in each.equilibrium_options}
        for option in self.equilibrium().keys() - known:
            raise unknown_name("option of a correlated state", option, known)
        # A case file's options may be meant for another propagator than the command line names.
        overruled = self.command_line.get("propagator") or self.resumed.get("propagator")
        stated = self.command_line.get("equilibrium") if overruled else self.equilibrium()
        untaken = [name for name in stated or () if not any(name in each.equilibrium_options for each in chosen)]
        for each in chosen:
            require_offer(each, untaken)


def _require_taken(source: Source, takers: Sequence[Propagator]) -> None:
    if not takers:
        return
    known = {option for taker in takers for option in taker.options}
    for option in source.get("options", {}):
        if option not in known:
            raise unknown_name(f"{takers[0].name if len(takers) == 1 else 'propagator'} option", option, known)
    if (kernel := source.get("kernel")) is not None and not any(taker.takes_kernel for taker in takers):
        raise InputError(f"{takers[0].name} forms no self-energy and takes no kernel; leave out {kernel!r}")
