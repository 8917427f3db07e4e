"""Refuse what a propagator has not declared, and say which one has."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from ..errors import InputError, unknown_name
from ..host.team import Team
from ..model.state import State
from ..model.system import System
from ..registry.listings import propagators
from ..registry.problem import Problem
from ..registry.records import TWO_TIME_EQUATIONS, Propagator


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
    """The one that is asked for, or else the propagator's default."""
    if diagram is None:
        return next(iter(propagator.diagrams), None)
    if diagram in propagator.diagrams:
        return diagram
    require_known_diagram(diagram)
    able = _able(lambda other: diagram in other.diagrams)
    raise InputError(f"{propagator.name} does not solve the diagram {diagram}; use {able}")


def require_shareable(propagator: Propagator, team: Team) -> None:
    if team.size > 1 and not propagator.parallel:
        sharing = [name for name, other in propagators().items() if other.parallel]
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
    """Of a state with these options."""
    if not propagator.equilibrium:
        raise InputError(f"{propagator.name} prepares no correlated state; use {_able(lambda each: each.equilibrium)}")
    if unknown := sorted(set(options) - propagator.equilibrium_options.keys()):
        if able := _able(lambda other: other.equilibrium and unknown[0] in other.equilibrium_options):
            raise InputError(f"the state of {propagator.name} takes no {unknown[0]}; that is for {able}")
        raise unknown_name(f"option for the state of {propagator.name}", unknown[0], propagator.equilibrium_options)


def stand_in_advice(propagator: Propagator, system: System, problem: Problem | None = None) -> str:
    """To follow a message that the ρ of a molecule is no longer a density matrix. A lattice has other mends."""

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
    """The first solver of the same equations and default diagram. It judges the rest, so a newcomer cannot fail it."""

    def is_peer(other: Propagator) -> bool:
        # One that does not say claims second Born, even if its equations make no approximation.
        same = set(propagator.diagrams[:1]) <= set(other.diagrams) or not other.diagrams
        return same and other.equations == propagator.equations

    return next(filter(is_peer, [*installed, propagator]))


def is_same_solver(one: Propagator, other: Propagator) -> bool:
    """A copy by `dataclasses.replace` may have kept the name."""
    return one.name == other.name and one.evolve is other.evolve
