"""Whole runs of propagators. Each passes its conformance checks first, and ends where a peer does."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...arguments import listed, whole_numbers
from ...checks.for_propagators import propagator_checks
from ...harness.candidates import Candidate, find_candidates
from ...harness.checking import Check
from ...harness.conditions import Conditions
from ...harness.suite import Choice, Plan, Request, Suite
from ...harness.workload import Workload
from ...model.validation import MOST_ORBITALS
from ...propagating.choosing import PROPAGATORS
from ...propagating.problems import MOST_STEPS
from ...registry.listings import propagators
from ..systems import CASE, chosen_case
from .studies import DEFAULT_SIZES, DEFAULT_STEPS, all_studies, single_runs

STEPS = Choice("steps", int, "100,200", "step counts N_t for propagators")
VERSUS_STEPS = 40


class PropagationSuite(Suite):
    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        return bool(choices.get("propagators"))

    def implied_by_flags(self, choices: Mapping[str, Any]) -> dict[str, Any]:
        is_for_diagrams = "diagrams" in choices or "couplings" in choices
        return {"propagators": ["all"]} if "steps" in choices or ("case" in choices and not is_for_diagrams) else {}

    def plan(self, request: Request) -> Plan:
        choices, case = request.choices, chosen_case(request.choices)
        candidates = request.sides or chosen_propagators(choices.get("propagators", "all"))
        usual_steps, usual_sizes = (VERSUS_STEPS, case.size) if request.sides else (DEFAULT_STEPS, DEFAULT_SIZES)
        steps = whole_numbers("a step count", choices.get("steps", usual_steps), MOST_STEPS)
        sizes = whole_numbers("a size", choices.get("sizes", usual_sizes), MOST_ORBITALS)

        def workloads(conditions: Conditions) -> Sequence[Sequence[Workload]]:
            runners = conditions.runners(candidates, propagator_checks)
            if request.sides:
                return [single_runs(runners, case, steps, sizes, conditions, request.known)]
            return all_studies(runners, case, steps, sizes, conditions)

        settings = {
            "propagators": [each.label for each in candidates],
            "case": case.name,
            "steps": steps if "steps" in choices else None,
        }
        is_chosen = "steps" in choices
        return Plan(
            candidates=candidates, workloads=workloads, settings=settings, has_runs=True, has_chosen_sizes=is_chosen
        )

    def checks(self, candidate: Candidate) -> list[Check]:
        return propagator_checks(candidate)

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        return [(name, {"sizes": [6]}) for name in propagators()]


def chosen_propagators(given: Any) -> list[Candidate]:
    return find_candidates(list(propagators()) if listed(given) == ["all"] else given, PROPAGATORS)


PROPAGATION_SUITE = PropagationSuite(
    name="propagation",
    summary="whole runs, against N_t, N_b and precision",
    role=PROPAGATORS,
    choices=(CASE, STEPS),
    default_choices={"propagators": ["all"]},
)
