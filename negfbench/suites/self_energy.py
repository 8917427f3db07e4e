"""The second-Born self-energy: kernels on seeded interactions, on cases, or on the user's own.

Probes verify each timed Σ (`physics/sigma/sigma_call.py`), and `check` holds it to the formula (`physics/checks/`).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from ..arguments import listed, whole_numbers
from ..errors import InputError, unknown_name
from ..harness.candidates.checking import Check
from ..harness.candidates.finding import Candidate, find_candidates
from ..harness.candidates.scanning import given_labels, scanned
from ..harness.results.cells import DECLINED
from ..harness.results.rankings import KernelCell
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Runner
from ..harness.timing.suite import Choice, Plan, Request, Suite, Workload
from ..harness.timing.turns import Sampling, Timing
from ..harness.timing.yardstick import QuietCore
from ..harness.workers.messages import Failure
from ..host.memory import require_memory
from ..model.interactions import KINDS, General, Interaction, require_interaction
from ..model.samples import FAMILIES, FreeMotion, kind_of, require_sample_fits, sample_interaction
from ..physics.checks.kernels import kernel_checks
from ..physics.inputs.job import build_case
from ..physics.sigma.kernels import BASELINE_KERNEL, SIGMA_KERNELS
from ..physics.sigma.sigma_call import SigmaCall, defining_array, own_interaction
from ..registry.loading import cases
from ..registry.record import DEFAULT_BENCHMARK, EXACT_TOLERANCE
from .ranking import KernelWorkload, RankingSection
from .systems import INTERACTIONS, own_systems

DEFAULT_SIZES = {
    "diagonal": (8, 16, 32, 64),
    "symmetric": (6, 10, 16, 32, 48, 64),
    "general": (4, 6, 10, 16, 24, 32),
}
CASE_SIZES = (16, 24, 32)
LONG_BATCH = 256
# Above these sizes one matrix already hides the cost of a call, so a batch has nothing to add.
LARGEST_BATCHED = {"diagonal": 64, "symmetric": 24, "general": 16}
TOO_SLOW_BY_DEFAULT = {("general", 16)}

Interactions = Sequence[str | Interaction] | Mapping[str, Interaction] | str | Interaction

BATCHES = Choice("batches", int, "1,256", "matrices per call (default: 1, and 256 at small N_b)")
VERSUS_SIZES = (10, 24)


@dataclass(frozen=True)
class Task:
    """One workload's input: on the user's own interaction or else on a seeded one of the family `label`."""

    label: str
    size: int
    batch: int
    own: Interaction | None = None
    motion: FreeMotion | None = None
    """The source of a case's own Green's functions, or None if this is no case."""

    def interaction(self, seed: int) -> Interaction:
        return self.own or sample_interaction(self.label, self.size, seed)


def tasks_for(
    interactions: Interactions | None, sizes: Sequence[int] | None, batches: Sequence[int] | None
) -> list[Task]:
    """Return the tasks, small before large, so that each cost can be forecast from the last."""
    sizes = None if sizes is None else whole_numbers("a size", sizes)
    batches = None if batches is None else whole_numbers("a batch length", batches)
    tasks = []
    for label, own, motion in _interactions(KINDS if interactions is None else interactions, sizes):
        kind = own.kind if own else kind_of(label)
        for size in [own.size] if own else DEFAULT_SIZES[kind] if sizes is None else sizes:
            if own is None:
                require_sample_fits(label, size)
            is_chosen = sizes or (own and not motion)
            batched = size <= LARGEST_BATCHED[kind] and (is_chosen or (kind, size) not in TOO_SLOW_BY_DEFAULT)
            default_batches = (1, LONG_BATCH) if batched else (1,)
            for batch in default_batches if batches is None else batches:
                require_memory(16 * 16 * batch * size**2, f"a batch of {batch} at N_b = {size}", "shorten it")
                tasks.append(Task(label, size, batch, own, motion))
    if not tasks:
        raise InputError("there is nothing to measure: give at least one interaction, size and batch length")
    return tasks


def _interactions(
    interactions: Interactions, sizes: Sequence[int] | None
) -> Iterator[tuple[str, Interaction | None, FreeMotion | None]]:
    """Yield each label with any interaction and motion of its own. A case becomes one interaction for each size."""
    for label, own in _labelled(interactions):
        if own or label in FAMILIES:
            yield label, own, None
            continue
        if label not in cases():
            raise unknown_name("interaction or case", label, [*FAMILIES, *cases()])
        case = cases()[label]
        for size in sizes or sorted({case.size, *CASE_SIZES}):
            try:
                yield label, *of_case(case, size)
            except InputError:
                if sizes or size == case.size:
                    raise


def of_case(case: Any, size: int) -> tuple[Interaction, FreeMotion]:
    setup = build_case(case, size)
    system = setup.system
    fock = system.h + system.mean_field(setup.rho0)
    return own_interaction(system.kernel_interaction), FreeMotion(fock, np.asarray(setup.rho0))


def _labelled(interactions: Interactions) -> list[tuple[str, Interaction | None]]:
    if isinstance(interactions, Mapping):
        return [(str(label), require_interaction(own)) for label, own in interactions.items()]
    labelled: list[tuple[str, Interaction | None]] = []
    for entry in dict.fromkeys(interactions if isinstance(interactions, list | tuple) else [interactions]):
        if isinstance(entry, str):
            labelled.append((entry, None))
            continue
        own = require_interaction(entry)
        twins = sum(1 for _, other in labelled if other and (other.kind, other.size) == (own.kind, own.size))
        labelled.append((f"own {own.kind}" + (f" {twins + 1}" if twins else ""), own))
    return labelled


@dataclass(frozen=True, kw_only=True)
class SigmaCell(KernelCell):
    """A cell whose samples are seconds per Σ."""

    benchmark: str = DEFAULT_BENCHMARK
    interaction: str

    per = "Σ"
    baseline = BASELINE_KERNEL

    @property
    def subject(self) -> str:
        return self.interaction

    @property
    def series_title(self) -> str:
        return f"{self.interaction}, {'single calls' if self.batch == 1 else f'batches of {self.batch}'}"


class SigmaWorkload(KernelWorkload):
    """The kernels on one `Task`. With `skips_stand_ins`, a kernel that hands its work to another is left out."""

    def __init__(
        self,
        runners: Sequence[Runner],
        task: Task,
        conditions: Conditions,
        seed: int = 0,
        skips_stand_ins: bool = False,
    ) -> None:
        place: dict[str, Any] = {"interaction": task.label, "size": task.size, "batch": task.batch}
        super().__init__(
            {runner: SigmaCell(kernel=runner.label, status="ok", **place) for runner in runners}, conditions
        )
        self.task, self.seed, self.skips_stand_ins, self.results_per_call = task, seed, skips_stand_ins, task.batch
        self._is_kept = False

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        if not self._is_kept:
            interaction = self.task.interaction(self.seed)
            self._call = SigmaCall(interaction, self.task.batch, self.seed, self.task.motion)
            array = defining_array(interaction)
            # The limit is that of exact sums over a dense v.
            is_sparse = self.task.own and np.count_nonzero(array) < array.size / 4
            self._flops = None if is_sparse else fewest_flops(interaction)
            self._is_kept = self.conditions.may_keep(array.nbytes + 2 * self._call.G.nbytes)
        try:
            return super().time(runners, sampling, core, limit)
        finally:
            if not self._is_kept:
                del self._call

    def call(self, runner: Runner) -> SigmaCall:
        return self._call

    def verify(self, runner: Runner, timing: Timing) -> None:
        if self.skips_stand_ins and timing.facts["handed_on"]:
            raise Failure("skipped", timing.facts["detail"])
        super().verify(runner, timing)

    def verify_further(self, runner: Runner, timing: Timing) -> float:
        """Verify further calls in the runner's own process, which can do it since the call carries its answer."""
        for count in self.further_calls(runner, timing):
            runner.worker.ask("verify_calls", count)
        return 0.0

    def fewest_flops(self) -> float | None:
        return self._flops

    def streamed_bytes(self) -> int:
        """Return the bytes of G, Ḡ and Σ in one call."""
        return 3 * 16 * self.task.batch * self.task.size**2


def fewest_flops(interaction: Interaction) -> float:
    """Return the real flops for one Σ, to leading order, with three real products for a complex one.

    A general Σ is four sums over one index. Each costs 4 N⁵ where one factor is a real v, and else 6 N⁵: 20 N⁵ for
    a real v, and 24 N⁵ for a complex one. With eight-fold symmetry, three of them run over packed pairs only: G on
    each vertex (2 + 2), Ḡ on one (3), and the product of the two (6).
    """
    n = interaction.size
    if isinstance(interaction, General):
        return (13 if interaction.eightfold else 24 if np.iscomplexobj(interaction.v) else 20) * n**5
    return 4 * n**4 if interaction.kind == "symmetric" else 14 * n**2


class SigmaSection(RankingSection):
    name = DEFAULT_BENCHMARK
    cell = SigmaCell
    position = 0
    subject_name = "interaction"
    shows_batch = True
    colours = MappingProxyType(
        {"einsum": 0, "gemm": 1, "numba": 2, "loop": 3, "opt_einsum": 4, "cpp": 8, "sparse": 11, "stochastic": 7}
    )
    history = MappingProxyType(
        {
            "kernels.Steady.track_relative": "kernels",
            "kernels.Hydrogen.track_relative": "real integrals",
            "kernels.SelfEnergy.time_batch": "kernels",
        }
    )

    def reads(self, entry: Mapping[str, Any]) -> bool:
        return bool(entry.get("benchmark", self.name) == self.name)

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Fill in the fields that earlier releases told only by the error, or in words."""
        implied = {
            "approximate": (entry.get("error") or 0) > EXACT_TOLERANCE,
            "handed_on": entry["status"] == "ok" and bool(entry.get("detail")),
            "reason": DECLINED if "declines this interaction" in str(entry.get("detail")) else "",
        }
        return implied | entry

    def workloads_of(self, cells: Sequence[KernelCell]) -> str:
        return ""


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
            "kernels": given_labels(candidates),
            "interactions": list(dict.fromkeys(task.label for task in tasks)),
            "batches": None if batches is None else whole_numbers("a batch length", batches),
        }
        has_own = any(task.own for task in tasks)
        return Plan(candidates=candidates, workloads=workloads, settings=settings, has_chosen_sizes=has_own)

    def checks(self, candidate: Candidate) -> list[Check]:
        return kernel_checks(candidate.record)

    def typical_choices(self, choices: Mapping[str, Any], candidate: Candidate) -> dict[str, Any]:
        richest = max(candidate.record.kinds, key=KINDS.index)
        names = listed(choices.get("interactions", richest))
        found = {"interactions": [richest], "batches": [1]}
        if all(isinstance(name, str) and name in FAMILIES for name in names):
            return found | {"sizes": VERSUS_SIZES[-1:]}
        return found | (
            {"sizes": [cases()[names[0]].size]} if isinstance(names[0], str) and names[0] in cases() else {}
        )

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        return [(each.label, {"sizes": [6, 24], "budget": 0.1}) for each in self.candidates() if not each.is_idle_here]


def chosen_kernels(request: Request) -> list[Candidate]:
    if request.sides:
        return list(request.sides)
    given = request.choices.get("kernels")
    if given is None:
        # An estimate is of no use at a sample count that nobody chose.
        installed = find_candidates(list(SIGMA_KERNELS.known()), SIGMA_KERNELS)
        given = [each.label for each in installed if not (each.record.stochastic or each.is_idle_here)]
    candidates = scanned(given, SIGMA_KERNELS, request.scan)
    if not candidates:
        raise InputError("there is no kernel to measure")
    return candidates


def is_unasked(request: Request) -> bool:
    """Tell whether nobody named the kernels."""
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
