"""How a propagator is found, what it has declared that it can do, and which other one can do what it cannot."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown_name
from ..harness.candidates.finding import Candidate, Role
from ..harness.candidates.python_files import PythonFile, only_one, takes
from ..host.ranks import Team
from ..model.cells import MOMENTUM
from ..model.state import State
from ..model.system import System
from ..registry.loading import propagators
from ..registry.options import named_with
from ..registry.problem import Problem
from ..registry.record import Record
from ..registry.records import TWO_TIME_EQUATIONS, Propagator

DIAGRAM = "diagram"


def _able(test: Callable[[Propagator], object]) -> str:
    return " or ".join(name for name, other in propagators().items() if test(other))


def with_own_steps(propagator: Propagator) -> str:
    """Return the end of an advice that names the solvers of the same equations which choose their own steps."""
    able = _able(lambda other: other.order is None and other.equations == propagator.equations)
    return f", or use {able}" if able else ""


def two_time_solvers() -> str:
    return _able(lambda other: other.equations == TWO_TIME_EQUATIONS)


def known_diagrams() -> list[str]:
    return list(dict.fromkeys(diagram for each in propagators().values() for diagram in each.diagrams))


def require_known_diagram(diagram: str) -> None:
    if diagram not in known_diagrams():
        raise unknown_name("diagram", diagram, known_diagrams())


def solved_diagram(propagator: Propagator, diagram: str | None) -> str | None:
    """Return the diagram that is asked for, or else the propagator's default. Refuse one that it does not solve."""
    if diagram is None:
        return next(iter(propagator.diagrams), None)
    if diagram in propagator.diagrams:
        return diagram
    require_known_diagram(diagram)
    able = _able(lambda other: diagram in other.diagrams)
    raise InputError(f"{propagator.name} does not solve the diagram {diagram}; use {able}")


def require_shareable(propagator: Propagator, team: Team) -> None:
    if team.size > 1 and not propagator.parallel:
        sharing = [name for name, other in propagators().items() if other.parallel and not other.per_momentum]
        raise InputError(
            f"{propagator.name} cannot be shared among {team.size} ranks; "
            f"run it without mpiexec, or choose from: {', '.join(sharing)}"
        )


def require_takes_system(propagator: Propagator, system: System) -> None:
    if system.spin_orbitals and not propagator.spin_orbitals:
        able = _able(lambda other: other.spin_orbitals)
        raise InputError(f"{propagator.name} does not say that it takes spin orbitals; use {able}")


def require_takes_state(propagator: Propagator, state: State) -> None:
    if state.kind not in propagator.states:
        able = _able(lambda other: state.kind in other.states)
        mend = "prepare its own" if propagator.equilibrium else "pass only state.rho, which drops the correlations"
        raise InputError(
            f"{propagator.name} cannot start from a {state.kind} state; " + (f"use {able}, or {mend}" if able else mend)
        )


def require_offer(propagator: Propagator, options: Iterable[str]) -> None:
    """Require that the propagator prepares a correlated state and takes these options for it."""
    if not propagator.equilibrium:
        raise InputError(f"{propagator.name} prepares no correlated state; use {_able(lambda each: each.equilibrium)}")
    if unknown := sorted(set(options) - propagator.equilibrium_options.keys()):
        if able := _able(lambda other: other.equilibrium and unknown[0] in other.equilibrium_options):
            raise InputError(f"the state of {propagator.name} takes no {unknown[0]}; that is for {able}")
        raise unknown_name(f"option for the state of {propagator.name}", unknown[0], propagator.equilibrium_options)


def stand_in_advice(propagator: Propagator, system: System, problem: Problem | None = None) -> str:
    """Return advice to follow a message that a molecule's ρ is no density matrix. A lattice has other mends."""

    def stands_in(other: Propagator) -> bool:
        if propagator.equations not in other.stands_in_for or (system.spin_orbitals and not other.spin_orbitals):
            return False
        try:
            if problem and not problem.initial and other.validate:
                other.validate(replace(problem, options=other.options, diagram=solved_diagram(other, None)))
        except InputError:
            return False
        return True

    able = _able(stands_in) if system.interaction.kind == "general" else ""
    return f"; the propagator {able} keeps the occupations in [0, 1], with other equations" if able else ""


def peer_of(propagator: Propagator, installed: Iterable[Propagator]) -> Propagator:
    """Return the first solver of the same equations and default diagram. It is the judge, so no newcomer fails it."""

    def is_peer(other: Propagator) -> bool:
        # One that does not say claims second Born, even if its equations make no approximation.
        same = set(propagator.diagrams[:1]) <= set(other.diagrams) or not other.diagrams
        return same and other.equations == propagator.equations

    return next(filter(is_peer, [*installed, propagator]))


def is_same_solver(one: Propagator, other: Propagator) -> bool:
    """Compare two solvers by name and by `evolve`, as a copy by `dataclasses.replace` may have kept the name."""
    return one.name == other.name and one.evolve is other.evolve


class Propagators(Role):
    noun = key = "propagator"

    def from_file(self, path: Path) -> Propagator:
        file = PythonFile.read(path)
        if not (found := file.records("propagator") or file.records("propagator", imported=True)):
            raise InputError(f"{file.path} has no propagator; add nb.register(nb.Propagator(name=..., evolve=...))")
        propagator: Propagator = only_one(found, file.path)
        return propagator

    def from_object(self, given: Any) -> Propagator:
        if isinstance(given, Propagator):
            return given
        if not takes(given, 1):
            got = f"the {given._role} {given.name!r}" if isinstance(given, Record) else repr(given)
            raise InputError(f"a propagator is a name, a file, a Propagator or its function `evolve`, got {got}")
        known = [each for each in propagators().values() if each.evolve is given]
        return known[-1] if known else Propagator(name=getattr(given, "__name__", "evolve"), evolve=given)

    def defaults(self, record: Propagator) -> Mapping[str, Any]:
        return {DIAGRAM: record.diagrams[0], **record.options} if record.diagrams else record.options

    def with_options(self, record: Propagator, options: Mapping[str, Any]) -> Propagator:
        diagram, own = diagram_and_options(record, options)
        diagrams = (str(solved_diagram(record, diagram)),) if diagram is not None else record.diagrams
        return replace(record, options={**record.options, **own}, diagrams=diagrams)

    def check_keywords(self, name: str) -> dict[str, Any]:
        return {"propagators": [name]}


PROPAGATORS = Propagators()


def diagram_and_options(record: Any, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Split the options that follow a propagator's name into the `diagram` and the `options` of `propagate`."""
    own = dict(options)
    return None if DIAGRAM in record.options else own.pop(DIAGRAM, None), own


def of_the_answer(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that bear on the answer. A resumed run may change the others."""
    return {name: value for name, value in options.items() if name != MOMENTUM}


def shared_with_state(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a run that hold for its state too. Whoever turns off the momenta wants both dense."""
    return {MOMENTUM: False} if options.get(MOMENTUM) is False else {}


def name_with_options(candidate: Candidate) -> str | None:
    """Return the name with its options, or None if it has none but the diagram. It tells overlaid runs apart."""
    own = diagram_and_options(candidate.plain, candidate.options)[1]
    return named_with(candidate.plugin, own) if own else None


def settings_in_name(
    candidate: Candidate, diagram: str | None, options: Mapping[str, Any] | None
) -> tuple[str | None, dict[str, Any]]:
    """Return the diagram and the options from the name and from the keywords, which must agree."""
    named_diagram, named = diagram_and_options(candidate.plain, candidate.options)
    if not isinstance(options or {}, Mapping):
        raise InputError(f"options must be a mapping from name to value, got {options!r}")
    given = dict(options or {})
    pairs = [(DIAGRAM, named_diagram, diagram), *((name, value, given.get(name)) for name, value in named.items())]
    for name, in_name, beside in pairs:
        if None not in (in_name, beside) and in_name != beside:
            raise InputError(f"{candidate.label} has {name} = {in_name}, but {beside} is given too; leave one out")
    return named_diagram if diagram is None else diagram, named | given
