"""Self-consistent second Born (GF2), which is how quantum chemists use the kernels of the self-energy."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from ..arguments import positive_number, whole_numbers
from ..display import Number, Table, number
from ..errors import InputError, unknown_name
from ..harness.candidates.finding import Candidate, find_candidate, timed_package
from ..harness.candidates.scanning import given_labels
from ..harness.results.cells import Cell
from ..harness.results.section import Section, behind_winner, winner_columns
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Cost, Runner
from ..harness.timing.stopwatch import Stopwatch
from ..harness.timing.suite import Choice, Plan, Request, Workload
from ..harness.timing.turns import Timing
from ..harness.workers.messages import Failure
from ..model.formulas import relative_error
from ..model.interactions import Interaction
from ..model.samples import FAMILIES, sample_system
from ..model.system import System
from ..model.validation import Array
from ..physics.checks.propagators import propagator_checks
from ..physics.inputs.job import build_case
from ..physics.propagators import PROPAGATORS
from ..physics.sigma.kernels import DEFAULT_KERNEL, SIGMA_KERNELS
from ..physics.sigma.sigma_call import (
    PortableSystem,
    SigmaCall,
    exact_sigma,
    own_interaction,
    quiet_self_energy,
    taking,
)
from ..registry.loading import cases
from ..registry.record import EXACT_TOLERANCE
from .self_energy import SigmaSuite, checks_if_stochastic, chosen_kernels, is_unasked
from .systems import INTERACTIONS, own_systems

SOLVER = "kbe"
# An approximate kernel's rounding may keep it from settling further.
LARGEST_RESIDUAL = 1e-5

# About 15 iterations at 60 times.
SIGMAS_PER_SOLUTION = 1000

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


@dataclass(frozen=True, kw_only=True)
class SolveCall:
    system: PortableSystem
    interaction: Interaction
    """The system's interaction, in this revision's own classes."""
    beta: float
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """A cost that says nothing about any other solution."""

    def trials(self) -> Iterator[Self]:
        """Give no trials, since a solution is forecast from single calls of the kernel."""
        return iter(())

    def stopwatch(self, candidate: Candidate) -> "SolveStopwatch":
        return SolveStopwatch(candidate, self)


class _Solution(NamedTuple):
    G: Array

    def green_functions(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.G, self.G[::-1]


class SolveStopwatch(Stopwatch):
    """A stopwatch for a whole `nb.equilibrium`, after one iteration has paid for imports, compiling and the basis."""

    def __init__(self, candidate: Candidate, solve: SolveCall) -> None:
        taking(candidate, solve.interaction.kind)
        self.kernel, self.solve, self.system = (
            candidate.record or candidate.name,
            solve,
            solve.system.in_timed_package(),
        )
        sigma = quiet_self_energy(self.system.interaction, candidate)
        self.tolerance, self.note = sigma.tolerance, sigma.note
        # The solver works in NumPy, so the copies belong to a solution's time.
        self.place = sigma.on_device.device.facts() if getattr(sigma, "on_device", None) else {}
        super().__init__(self._solve)
        with suppress(Failure):
            self._solve(iterations=1)

    def _solve(self, **options: Any) -> Any:
        nb = timed_package()
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return nb.equilibrium(self.system, SOLVER, self.kernel, beta=self.solve.beta, **options)
        except nb.InputError as error:
            raise Failure(
                "memory" if getattr(error, "negfbench_status", "") == "memory" else "skipped", str(error)
            ) from None

    def calibrate(self, forecast: float = 0.0) -> float:
        """Return 0 without timing, since a loop is one solution and its cost is left to the first sample."""
        return 0.0

    def finish(self) -> dict[str, Any]:
        """Verify that the solution's Σ is the second-Born one of its own G, and return the facts for its cell."""
        if self.result is None:
            self.time()
        state, approximate = self.result, self.tolerance > EXACT_TOLERANCE
        G, found = state.arrays["G"], state.arrays["Sigma"]
        call = SigmaCall(self.solve.interaction, len(G), motion=_Solution(G))
        exact = exact_sigma(call, self.system.interaction) if approximate else None
        error = call.error(found) if exact is None else relative_error(found, exact)
        if not error <= self.tolerance:
            raise Failure("wrong", f"its Σ(τ) has a relative error of {error:.1e}, allowed {self.tolerance:g}")
        if not state.residual <= LARGEST_RESIDUAL and not approximate:
            raise Failure("wrong", f"its state is {state.residual:.1e} from rest")
        facts = {"energy": state.energy, "iterations": state.settings["iterations"], "approximate": approximate}
        return facts | self.place | {"error": error, "detail": self.note, "handed_on": bool(self.note)}


@dataclass(frozen=True, kw_only=True)
class SolveCell(Cell):
    """One kernel in the GF2 solution of one system. Its samples are seconds per solution, and its error is Σ's."""

    kernel: str
    system: str
    size: int
    beta: float
    energy: float | None = None
    iterations: int | None = None
    approximate: bool = False
    handed_on: bool = False

    per = "solution"

    @property
    def candidate(self) -> str:
        return self.kernel

    @property
    def series_title(self) -> str:
        return f"GF2 of {self.system} at β = {self.beta:g}"

    @property
    def extent(self) -> int:
        return self.size

    @property
    def stated_error(self) -> float | None:
        return self.error if self.approximate else None


@dataclass(kw_only=True, eq=False)
class SolveWorkload(Workload):
    runners: Sequence[Runner]
    label: str
    system: Any
    beta: float
    limit: float
    solver: Runner | None = None
    """The runner of the GF2 solver. A solution shows that its Σ is right, and this one's checks that the rest is."""
    skips_stand_ins: bool = False
    """Whether a kernel that hands its work to another is left out."""
    known_energy: tuple[float, float] | None = None
    """The right energy, and how far an exact kernel may be from it."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"system": self.label, "size": self.system.size, "beta": self.beta}
        self.blanks = {runner: SolveCell(kernel=runner.label, status="ok", **place) for runner in self.runners}
        self._affordable: set[Runner] = set()

    @cached_property
    def _interaction(self) -> Interaction:
        return own_interaction(self.system.interaction)

    def call(self, runner: Runner) -> SolveCall:
        if self.solver and (fault := self.solver.fault()):
            raise Failure(fault.status, f"{SOLVER}, which solves GF2, fails its check {fault.detail}")
        if runner not in self._affordable:
            self._require_affordable(runner)
            self._affordable.add(runner)
        # With its cells, it would be solved without the kernel that is to be timed.
        system = replace(PortableSystem.of(self.system), cells=None)
        return SolveCall(system=system, interaction=self._interaction, beta=self.beta)

    def _require_affordable(self, runner: Runner) -> None:
        single = SigmaCall(self._interaction, 1)
        seconds = runner.foresee(single, self.limit)
        if seconds < self.limit / 10:
            # A forecast errs on the long side, so one call is made. That also finds a wrong Σ, which need not converge.
            seconds = runner.set_up(single)
        if (whole := SIGMAS_PER_SOLUTION * seconds) > self.limit:
            raise Failure("skipped", f"it would take about {whole:.2g} s; the budget allows {self.limit:.2g} s")

    def verify(self, runner: Runner, timing: Timing) -> None:
        facts = timing.facts
        if self.skips_stand_ins and facts["handed_on"]:
            raise Failure("skipped", facts["detail"])
        if self.known_energy and not facts["approximate"]:
            energy, allowed = self.known_energy
            if not abs(facts["energy"] - energy) <= allowed:
                raise Failure("wrong", f"its energy is {facts['energy']:.6f}, not {energy}")

    def fields(self, runner: Runner, timing: Timing, earlier: SolveCell | None) -> dict[str, Any]:
        return timing.facts


class SolveSection(Section):
    name = "gf2"
    key = "solves"
    cell = SolveCell
    position = 30
    history = MappingProxyType({"states.GF2.track_relative": "GF2"})

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Fill in `handed_on`, which an earlier release told only in words."""
        return {"handed_on": entry["status"] == "ok" and bool(entry.get("detail"))} | entry

    def findings(self, cells: Sequence[SolveCell]) -> list[Table]:
        groups = defaultdict(list)
        for cell in cells:
            if cell.ok:
                groups[cell.system, cell.beta, cell.size].append(cell)
        rows: list[list[str | Number]] = []
        for (system, beta, size), members in groups.items():
            ranked = sorted(members, key=lambda cell: (cell.approximate or cell.handed_on, cell.seconds))
            for cell in ranked:
                remark = cell.detail or (f"Σ is off by {cell.error:.1e}" if cell.approximate else "")
                place: list[str | Number] = [system, number(beta, "{:g}"), number(size)]
                figures = [number(cell.iterations), number(cell.energy, "{:.8f}")]
                rows.append([*place, *winner_columns([cell]), behind_winner(cell, ranked), *figures, remark])
        headers = ["system", "β", "N_b", "kernel", "per solution", "noise", "over fastest", "iterations", "energy", ""]
        return [Table("GF2, with exact kernels first.", headers, rows)]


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
            "kernels": given_labels(candidates),
            "interactions": list(dict.fromkeys(label for label, _ in systems)),
            "gf2": beta,
        }
        is_chosen = "interactions" in choices
        return Plan(
            candidates=candidates, workloads=workloads, settings=settings, has_runs=True, has_chosen_sizes=is_chosen
        )

    def typical_choices(self, choices: Mapping[str, Any], candidate: Candidate) -> dict[str, Any]:
        return {"sizes": DEFAULT_SIZES[-1:]}

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """List only the default kernel. A bundled kernel's revision is the solver's too, so one kernel judges it."""
        return [(DEFAULT_KERNEL, {"sizes": [6]})]


def systems_to_solve(given: Any, sizes: Sequence[int] | None, seed: int) -> Iterator[tuple[str, System]]:
    """Yield labelled systems for a sweep's `interactions`: names of cases or families, or the user's own systems."""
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
