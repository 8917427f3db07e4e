"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels of the self-energy."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...arguments import positive_number, whole_numbers
from ...checks.for_propagators import propagator_checks
from ...errors import InputError, unknown_name
from ...evaluating.kernel_roles import DEFAULT_KERNEL, SIGMA_KERNELS
from ...harness.candidates import find_candidate
from ...harness.conditions import Conditions
from ...harness.suite import Choice, Plan, Request
from ...harness.workload import Workload
from ...inputs.named_cases import build_case
from ...model.samples import FAMILIES, sample_system
from ...model.system import System
from ...propagating.choosing import PROPAGATORS
from ...registry.listings import cases
from ..self_energy import SigmaSuite, checks_if_stochastic, chosen_kernels, is_unasked
from ..systems import INTERACTIONS, own_systems
from .call import SOLVER
from .workload import SolveWorkload

DEFAULT_BETA = 100.0
DEFAULT_CASE = "hydrogen"
DEFAULT_SIZES = (6, 10)
BETA = Choice(
    "gf2",
    float,
    "BETA",
    f"time whole GF2 solutions per kernel, at this β ({DEFAULT_BETA:g}), on cases ({DEFAULT_CASE}) or --system",
    is_list=False,
    when_bare=DEFAULT_BETA,
)


class SolveSuite(SigmaSuite):
    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        return "gf2" in choices

    def plan(self, request: Request) -> Plan:
        choices = request.choices
        beta = positive_number("β of GF2", choices.get("gf2", DEFAULT_BETA))
        if "batches" in choices and not request.is_named:
            raise InputError("GF2 has its own batch, one Σ for each imaginary time; leave out the batch lengths")
        candidates = chosen_kernels(request)
        systems = list(systems_to_solve(choices.get("interactions"), choices.get("sizes"), request.seed))

        def workloads(conditions: Conditions) -> list[list[Workload]]:
            shared: dict[str, Any] = {
                "runners": conditions.runners(candidates, checks_if_stochastic),
                "solver": None
                if request.known
                else conditions.runner(find_candidate(SOLVER, PROPAGATORS), propagator_checks),
                "known_energy": request.known,
                "limit": conditions.run_limit,
                "skips_stand_ins": is_unasked(request),
            }
            return [[SolveWorkload(label=label, system=system, beta=beta, **shared)] for label, system in systems]

        settings = {
            "kernels": [each.label for each in candidates],
            "interactions": list(dict.fromkeys(label for label, _ in systems)),
            "gf2": beta,
        }
        is_chosen = "interactions" in choices
        return Plan(
            candidates=candidates, workloads=workloads, settings=settings, has_runs=True, has_chosen_sizes=is_chosen
        )

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """A bundled kernel's revision is that of the solver too, so one kernel judges it."""
        return [(DEFAULT_KERNEL, {"sizes": [6]})]


def systems_to_solve(given: Any, sizes: Sequence[int] | None, seed: int) -> Iterator[tuple[str, System]]:
    """From the `interactions` of a sweep: names of cases or families, or the user's own systems by label."""
    for label, system in _labelled_systems(given, sizes, seed):
        if system.spin_orbitals or system.n_electrons is None:
            raise InputError(f"GF2 is timed on spin-compensated systems with an electron count, and {label} is not one")
        yield label, system


def _labelled_systems(given: Any, sizes: Sequence[int] | None, seed: int) -> Iterator[tuple[str, System]]:
    if own := own_systems(given):
        yield from own.items()
        return
    given = [DEFAULT_CASE] if given is None else given
    names = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError("GF2 needs whole systems: give names of cases, a System, or a mapping from label to System")
    for name in dict.fromkeys(names):
        if name not in (*FAMILIES, *cases()):
            raise unknown_name("interaction or case", name, [*FAMILIES, *cases()])
        for size in whole_numbers("a size", DEFAULT_SIZES if sizes is None else sizes):
            if name in FAMILIES:
                yield name, sample_system(name, size, seed)[0]
            else:
                yield name, build_case(cases()[name], size).system


GF2_SUITE = SolveSuite(
    name="gf2",
    summary="whole GF2 solutions, with each kernel of the self-energy",
    role=SIGMA_KERNELS,
    choices=(BETA, INTERACTIONS),
)
