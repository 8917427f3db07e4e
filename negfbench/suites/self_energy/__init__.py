"""The second-Born self-energy: kernels on seeded interactions, on cases, or on the user's own.

Each timed Σ is verified by probes (`evaluating/sigma_call.py`), and `check` holds it to the formula (`checks/`).
"""

from collections.abc import Mapping
from typing import Any

from ...arguments import whole_numbers
from ...checks.for_kernels import kernel_checks
from ...errors import InputError
from ...evaluating.kernel_roles import SIGMA_KERNELS
from ...harness.candidates import Candidate, find_candidates
from ...harness.checking import Check
from ...harness.conditions import Conditions
from ...harness.suite import Choice, Plan, Request, Suite
from ...harness.workload import Workload
from ...model.interactions import KINDS
from ...registry.record import DEFAULT_BENCHMARK
from ..systems import INTERACTIONS, own_systems
from .tasks import tasks_for
from .workload import SigmaWorkload

BATCHES = Choice("batches", int, "1,256", "matrices per call (default: 1, and 256 at small N_b)")
VERSUS_SIZES = (10, 24)


class SigmaSuite(Suite):
    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        """Beside other work, kernels are timed only if something was said for them."""
        if "gf2" in choices:
            return False
        is_for_diagrams = own_systems(choices.get("interactions")) and choices.get("diagrams")
        if "kernels" in choices or ("interactions" in choices and not is_for_diagrams):
            return True
        return not (choices.get("propagators") or choices.get("diagrams"))

    def plan(self, request: Request) -> Plan:
        candidates, choices = chosen_kernels(request), request.choices
        interactions, sizes, batches = (choices.get(name) for name in ("interactions", "sizes", "batches"))
        if own := own_systems(interactions):
            interactions = {label: system.kernel_interaction for label, system in own.items()}
        if request.sides:
            sizes = VERSUS_SIZES if sizes is None else sizes
            # A file or a function often takes only one kind.
            loose = [side for side in request.sides if not side.is_installed]
            if interactions is None and loose:
                interactions = loose[-1].record.kinds
        tasks = tasks_for(interactions, sizes, batches)

        def workloads(conditions: Conditions) -> list[list[Workload]]:
            runners = conditions.runners(candidates, checks_if_stochastic)
            return [[SigmaWorkload(runners, task, conditions, request.seed, is_unasked(request))] for task in tasks]

        settings = {
            "kernels": [each.label for each in candidates],
            "interactions": list(dict.fromkeys(task.label for task in tasks)),
            "batches": None if batches is None else whole_numbers("a batch length", batches),
        }
        has_own = any(task.own for task in tasks)
        return Plan(candidates=candidates, workloads=workloads, settings=settings, has_chosen_sizes=has_own)

    def checks(self, candidate: Candidate) -> list[Check]:
        return kernel_checks(candidate.record)

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        return [(each.label, {"sizes": [6, 24], "budget": 0.1}) for each in self.candidates()]


def chosen_kernels(request: Request) -> list[Candidate]:
    if request.sides:
        return list(request.sides)
    candidates = find_candidates(request.choices.get("kernels", list(SIGMA_KERNELS.known())), SIGMA_KERNELS)
    if is_unasked(request):
        # An estimate is of no use at a sample count that nobody chose.
        candidates = [each for each in candidates if not each.record.stochastic]
    if not candidates:
        raise InputError("there is no kernel to measure")
    return candidates


def is_unasked(request: Request) -> bool:
    """Whether nobody named the kernels."""
    return "kernels" not in request.choices and not request.sides


def checks_if_stochastic(candidate: Candidate) -> list[Check]:
    """No single result shows an estimate to be right, so it is timed only if it passes its checks."""
    return kernel_checks(candidate.plain) if candidate.record.stochastic else []


SIGMA_SUITE = SigmaSuite(
    name=DEFAULT_BENCHMARK,
    summary="one second-Born Σ, or a batch of them",
    role=SIGMA_KERNELS,
    choices=(INTERACTIONS, BATCHES),
    default_choices={"interactions": KINDS},
)
