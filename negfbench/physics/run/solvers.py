"""Which propagators a job asks for, or if it names none, which may solve it and in which order they are tried."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, unknown_name
from ...harness.candidates.finding import spelling
from ...registry.loading import propagators
from ...registry.records import DEFAULT_EQUATIONS, Propagator
from ..inputs.job import Job
from ..propagators import PROPAGATORS, require_known_diagram, require_offer, settings_in_name, solved_diagram
from .settings import Settings, Source, find_propagator


class Solver(NamedTuple):
    """A propagator and a diagram as they are asked for. None leaves the choice to the case file or the defaults."""

    propagator: str | None
    diagram: str | None


def solvers_asked_for(names: list[str] | None, diagrams: list[str] | None) -> tuple[list[Solver], list[str]]:
    """Return each propagator with each of the diagrams that it solves, and the tags that tell their files apart."""
    names, diagrams = list(dict.fromkeys(names or [])), list(dict.fromkeys(diagrams or []))
    solvers = [Solver(name, None) for name in names] if names else [Solver(None, None)]
    for diagram in diagrams:
        require_known_diagram(diagram)
    if diagrams and not names:
        solvers = [Solver(None, diagram) for diagram in diagrams]
    elif diagrams:
        if len(names) == len(diagrams) == 1:
            # The name may hold another diagram.
            settings_in_name(find_propagator(names[0]), diagrams[0], None)
        chosen, solvers = [find_propagator(name).record for name in names], []
        for typed, each in zip(names, chosen, strict=True):
            # One that makes no approximation runs once. Any other is refused here if it solves none of them.
            own = [diagram for diagram in diagrams if diagram in each.diagrams]
            solved: Sequence[str | None] = own or [solved_diagram(each, diagrams[0] if each.diagrams else None)]
            solvers += [Solver(typed, diagram) for diagram in solved]
        for diagram in sorted(set(diagrams) - {solver.diagram for solver in solvers}):
            solved_diagram(chosen[0], diagram)
    tags = []
    for name, solved_one in solvers:
        tag = f"-{_as_part_of_a_file_name(str(name))}" if len(names) > 1 else ""
        tags.append(f"{tag}-{solved_one}" if len(diagrams) > 1 and solved_one else tag)
    if len(set(tags)) < len(tags):
        raise InputError("two of the propagators would write to files of one name; run them one at a time")
    return solvers, tags


def _as_part_of_a_file_name(name: str) -> str:
    if name in propagators():
        return name
    plugin, assignments, _ = spelling(name, PROPAGATORS, here=True)
    return re.sub(r"[^\w.+=-]+", "-", "-".join([Path(plugin).name.removesuffix(".py"), *assignments]))


def solvers_of(job: Job, settings: Settings) -> list[list[Propagator]]:
    """Return the propagator that is named, or else all that fit the settings, by their equations and the best first."""
    if (name := settings.get("propagator")) is not None:
        return [[find_propagator(name).plain]]
    is_driven = bool(job.schedule.kicks or job.schedule.pulses)
    gkba_is_first = not (job.spectra or (is_driven and settings.origin()))

    def rank(solver: Propagator) -> int:
        if solver.equations == DEFAULT_EQUATIONS:
            return 0 if gkba_is_first else 3
        if DEFAULT_EQUATIONS in solver.stands_in_for:
            return 3 if gkba_is_first else 1
        # Equations that make no approximation come next.
        return 4 if solver.diagrams else 2

    by_equations: dict[str, list[Propagator]] = {}
    for solver in sorted(_fitting(settings), key=rank):
        by_equations.setdefault(solver.equations, []).append(solver)
    return list(by_equations.values())[: 1 if job.keeps_gkba else None]


def _fitting(settings: Settings) -> list[Propagator]:
    """Return those that state their cost. A state or diagram that none of them can have goes to one that can."""
    solvers = [each for each in propagators().values() if each.cost]

    def narrowed(is_able: Callable[[Propagator], object]) -> list[Propagator]:
        return list(filter(is_able, solvers)) or list(filter(is_able, propagators().values()))[:1] or solvers

    if settings.origin() == "equilibrium":
        solvers = narrowed(lambda each: each.equilibrium)
        solvers = narrowed(lambda each: settings.equilibrium().keys() <= each.equilibrium_options.keys())
    elif settings.state_kind:
        solvers = narrowed(lambda each: settings.state_kind in each.states)
    if (diagram := settings.get("diagram")) is not None:
        require_known_diagram(diagram)
        solvers = narrowed(lambda each: diagram in each.diagrams)
    kernel, options = settings.get("kernel"), settings.stated_options()
    _require_taken({"kernel": kernel, "options": options}, solvers)
    solvers = [each for each in solvers if (each.takes_kernel or kernel is None) and options.keys() <= {*each.options}]
    if not solvers:
        raise InputError("no solver takes this kernel and these options together; name a --propagator")
    return solvers


def require_all_taken(settings: Settings, chosen: Sequence[Propagator]) -> None:
    _require_taken(settings.command_line, chosen)
    if settings.origin() == "equilibrium":
        _require_state_options_taken(settings, chosen)
    meant_for = settings.case_file.get("propagator")
    if meant_for is None:
        _require_taken(settings.case_file, list(propagators().values()) if settings.get("propagator") else chosen)
    else:
        _require_taken(settings.case_file, [each for each in chosen if each.name == meant_for])


def _require_state_options_taken(settings: Settings, chosen: Sequence[Propagator]) -> None:
    known = {option for each in propagators().values() for option in each.equilibrium_options}
    for option in settings.equilibrium().keys() - known:
        raise unknown_name("option of a correlated state", option, known)
    # A case file's options may be meant for another propagator than the command line names.
    overruled = settings.command_line.get("propagator") or settings.resumed.get("propagator")
    stated = settings.command_line.get("equilibrium") if overruled else settings.equilibrium()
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
