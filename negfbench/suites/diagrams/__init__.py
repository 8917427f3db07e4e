"""Approximations beyond second Born, by their time and by their error against the exact solution."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from ...arguments import listed, positive_number, whole_numbers
from ...checks.for_propagators import propagator_checks
from ...errors import InputError
from ...evaluating.kernel_roles import DEFAULT_KERNEL
from ...harness.candidates import Candidate, by_name, find_candidate
from ...harness.checking import Check
from ...harness.conditions import Conditions
from ...harness.suite import Choice, Plan, Request, Suite
from ...harness.workload import Workload
from ...inputs.named_cases import build_case
from ...model.diagrams import SECOND_BORN
from ...model.hartree_fock import hartree_fock
from ...model.system import System
from ...propagating.abilities import require_known_diagram
from ...propagating.choosing import PROPAGATORS
from ...propagating.problems import make_problem
from ...registry.listings import propagators
from ...registry.loading import registry
from ...registry.problem import Setup
from ...registry.records import Case
from ..propagation import chosen_propagators
from ..propagation.peers import judges_of, peers_among
from ..systems import CASE, INTERACTIONS, chosen_case, own_systems
from .workload import DT, STEPS, DiagramWorkload

EXACT = "exact"
DEFAULT_SIZE = 6
DEFAULT_COUPLINGS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
VERSUS_COUPLING = 0.5
LARGEST_COUPLING = 1000
DIAGRAMS = Choice(
    "diagrams",
    str,
    "A,B",
    "time these diagrams (all), with their errors against exact, on --case or --system",
    when_bare=["all"],
)
COUPLINGS = Choice("couplings", float, "0.5,1", "factors on its interaction (default: 0.125 to 4; in versus, 0.5)")

Solvers = list[tuple[Candidate, str]]
"""Propagators, each with a diagram."""


class DiagramSuite(Suite):
    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        return bool(choices.get("diagrams")) or "couplings" in choices

    def implied_by_flags(self, choices: Mapping[str, Any]) -> dict[str, Any]:
        return {"diagrams": ["all"]} if "couplings" in choices else {}

    def plan(self, request: Request) -> Plan:
        choices, case = request.choices, chosen_case(request.choices)
        if not (choices.get("diagrams") or request.is_named or request.sides):
            raise InputError("couplings are for the ranking of diagrams; name some, or all")
        groups = _pairs(request) if request.sides else [_all_solvers(request)]
        couplings = valid_couplings(choices.get("couplings", VERSUS_COUPLING if request.sides else DEFAULT_COUPLINGS))
        own = own_systems(choices.get("interactions"))
        if "interactions" in choices and not own and (request.sides or request.is_named):
            raise InputError("diagrams need whole systems: name a case, or give --system or a System")
        setups = setups_to_rank(own, case, choices.get("sizes"))

        def workloads(conditions: Conditions) -> list[list[Workload]]:
            referee = conditions.once(EXACT, lambda: conditions.runner(find_candidate(EXACT, PROPAGATORS)))
            shared: dict[str, Any] = {
                "referee": referee,
                "limit": conditions.run_limit,
                "kernel": by_name(DEFAULT_KERNEL),
            }
            found: list[list[Workload]] = []
            for group in groups:
                runners = conditions.runners([candidate for candidate, _ in group], propagator_checks)
                solvers = dict(zip(runners, [diagram for _, diagram in group], strict=True))
                shared["peers"] = peers_among(judges_of(solvers, conditions), solvers, bool(request.sides))
                for (label, setup), coupling in product(setups, couplings):
                    found.append(
                        [DiagramWorkload(solvers=solvers, case=label, setup=setup, coupling=coupling, **shared)]
                    )
            return found

        candidates = list(dict.fromkeys(candidate for candidate, _ in groups[0]))
        settings: dict[str, Any] = {
            "diagrams": list(dict.fromkeys(diagram for _, diagram in groups[0])),
            "couplings": couplings,
            "case": case.name,
            "interactions": list(own) or None,
            "propagators": [each.label for each in candidates] if request.is_named else None,
        }
        return Plan(
            candidates=candidates, workloads=workloads, settings=settings, has_runs=True, has_chosen_sizes=bool(own)
        )

    def checks(self, candidate: Candidate) -> list[Check]:
        return propagator_checks(candidate)

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """A propagator's first diagram is judged in its own runs."""
        return [(name, {"diagrams": each.diagrams[1:]}) for name, each in propagators().items() if each.diagrams[1:]]


def _asked_for(request: Request, able: Sequence[Candidate]) -> list[str]:
    """The diagrams, of which "all" means all that any of these solves."""
    solved = list(dict.fromkeys(diagram for each in able for diagram in each.record.diagrams))
    if (given := listed(request.choices.get("diagrams", "all"))) == ["all"]:
        return solved
    for diagram in given:
        if diagram not in solved:
            require_known_diagram(diagram)
            raise InputError(f"the diagram {diagram} is not solved by {' or '.join(each.label for each in able)}")
    return list(dict.fromkeys(given))


def _all_solvers(request: Request) -> Solvers:
    """Unasked, second Born is timed only in propagators that solve another diagram too, so that times compare."""
    is_asked = request.is_named and "propagators" in request.choices
    candidates, found = chosen_propagators(request.choices["propagators"] if is_asked else "all"), []
    for diagram in _asked_for(request, candidates):
        able = [each for each in candidates if diagram in each.record.diagrams]
        if not is_asked:
            able = [each for each in able if each.record.diagrams != (SECOND_BORN,)] or able[:1]
        found += [(each, diagram) for each in able]
    if not found:
        raise InputError("these propagators make no approximation, so there is no diagram to rank")
    return found


def _pairs(request: Request) -> list[Solvers]:
    """OLD and NEW on each diagram that both solve. Sides that each solve only one may differ in it."""
    old, new = request.sides[0], request.sides[-1]
    diagrams = _asked_for(request, request.sides)
    if shared := [each for each in diagrams if each in old.record.diagrams and each in new.record.diagrams]:
        return [[(side, diagram) for side in request.sides] for diagram in shared]
    if len(old.record.diagrams) == len(new.record.diagrams) == 1:
        return [[(side, side.record.diagrams[0]) for side in request.sides]]
    raise InputError(f"{old.label} and {new.label} have none of these diagrams in common")


def valid_couplings(couplings: Iterable[float] | float) -> list[float]:
    found = sorted({positive_number("a coupling", each) for each in listed(couplings)})
    if not found or found[-1] > LARGEST_COUPLING:
        raise InputError(f"give at least one coupling, and none over {LARGEST_COUPLING}")
    return found


def setups_to_rank(own: Mapping[str, System], case: Case, sizes: Sequence[int] | None) -> list[tuple[str, Setup]]:
    """The user's own systems from their Hartree-Fock states, or else the case."""
    found = [(label, Setup(system=system, rho0=hartree_fock(system).rho)) for label, system in own.items()]
    sizes = whole_numbers("a size", DEFAULT_SIZE if sizes is None else sizes)
    found = found or [(case.name, build_case(case, size)) for size in sizes]
    for _, setup in found:
        # What `exact` cannot do is refused at once.
        make_problem(setup, DT, STEPS, registry().find("propagator", EXACT))
    return found


DIAGRAM_SUITE = DiagramSuite(
    name="diagrams",
    summary="whole runs of each approximation, with their errors against the exact solution",
    role=PROPAGATORS,
    choices=(DIAGRAMS, COUPLINGS, CASE, INTERACTIONS),
)
