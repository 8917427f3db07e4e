"""Approximations beyond second Born, by their time and by their error against the exact solution."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import listed, positive_number, whole_numbers
from ..display import Number, Table, number
from ..errors import InputError
from ..harness.candidates.checking import Check
from ..harness.candidates.finding import Candidate, by_name, find_candidate
from ..harness.candidates.scanning import given_labels
from ..harness.results.cells import UNVERIFIED, Cell
from ..harness.results.section import Plot, Section, winner_columns
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Runner
from ..harness.timing.suite import Choice, Plan, Request, Suite, Workload
from ..harness.timing.turns import Timing
from ..harness.workers.messages import Failure
from ..model.formulas import SECOND_BORN
from ..model.hartree_fock import hartree_fock
from ..model.system import System
from ..model.validation import Array
from ..physics.checks.propagators import propagator_checks
from ..physics.inputs.job import build_case
from ..physics.propagators import PROPAGATORS, require_known_diagram
from ..physics.run.problems import make_problem
from ..physics.sigma.kernels import DEFAULT_KERNEL
from ..physics.trajectory import OCCUPATION_SLACK, occupation_excess, solver_name
from ..registry.loading import propagators, registry
from ..registry.problem import Setup
from ..registry.records import Case
from .propagation import chosen_propagators
from .runs import RunCall, judges_of, peers_among, require_right_end, untimed_end
from .systems import CASE, INTERACTIONS, chosen_case, own_systems

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DT, STEPS = 0.05, 80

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


@dataclass(frozen=True, kw_only=True)
class DiagramCell(Cell):
    """One approximation on one run. Its samples are seconds per run, and its error is ρ's largest against exact."""

    propagator: str
    diagram: str
    case: str
    size: int
    coupling: float
    """The factor on the case's interaction."""
    duration: float
    unphysical: bool = False
    """Whether its occupations leave [0, 1]."""

    per = "run"

    @property
    def solver(self) -> str:
        return solver_name({"propagator": self.propagator, "diagram": self.diagram})

    @property
    def candidate(self) -> str:
        return f"{self.diagram} by {self.propagator}"

    @property
    def series_title(self) -> str:
        return f"{self.case} at coupling {self.coupling:g}"

    @property
    def extent(self) -> int:
        return self.size


@dataclass(kw_only=True, eq=False)
class DiagramWorkload(Workload):
    solvers: Mapping[Runner, str]
    """The diagram that each runner solves."""
    case: str
    setup: Any
    coupling: float
    """The factor on the case's interaction."""
    referee: Runner
    limit: float
    kernel: Candidate | None = None
    peers: Mapping[Runner, Runner] = field(default_factory=dict)
    """Other solvers of each one's equations and diagram."""

    def __post_init__(self) -> None:
        place: dict[str, Any] = {"case": self.case, "size": self.setup.system.size, "coupling": self.coupling}
        self.blanks = {
            runner: DiagramCell(propagator=runner.label, diagram=diagram, duration=DT * STEPS, status="ok", **place)
            for runner, diagram in self.solvers.items()
        }
        run = RunCall.of(self.setup, DT, STEPS, kernel=self.kernel, may_blow_up=True)
        self._run = replace(run, system=replace(run.system, interaction=self.coupling * run.system.interaction))
        self._exact, self._peer_rho = cache(self._solve_exactly), cache(self._solve_by_peer)

    @property
    def title(self) -> str:
        return f"{' and '.join(dict.fromkeys(self.solvers.values()))}, {super().title}"

    def _solve_exactly(self) -> Array | Failure:
        try:
            return untimed_end(self.referee, self._run).path
        except Failure as failure:
            return Failure("skipped", f"there is no exact solution to judge it by: {failure.detail}", UNVERIFIED)

    def _solve_by_peer(self, runner: Runner, halved: bool) -> Array | None:
        if not (peer := self.peers.get(runner)) or peer.fault():
            return None
        try:
            return untimed_end(peer, self.call(runner).halved() if halved else self.call(runner)).rho
        except Failure:
            return None

    def call(self, runner: Runner) -> RunCall:
        if isinstance(exact := self._exact(), Failure):
            raise exact
        return replace(self._run, diagram=self.solvers[runner])

    def verify(self, runner: Runner, timing: Timing) -> None:
        """Verify by its checks and its peer that it solves the diagram. Any error left is the diagram's own."""
        call, end = self.call(runner), timing.facts["end"]
        peer = self.peers[runner].label if runner in self.peers else ""
        require_right_end(end, lambda: untimed_end(runner, call.halved()), partial(self._peer_rho, runner), peer)
        timing.facts |= {"approximate": True, "error": float(np.abs(end.path - self._exact()).max())}

    def fields(self, runner: Runner, timing: Timing, earlier: DiagramCell | None) -> dict[str, Any]:
        excess = occupation_excess(timing.facts["end"].path).max()
        unphysical = bool(excess > OCCUPATION_SLACK)
        detail = f"occupations leave [0, 1] by {excess:.1g}" if unphysical else ""
        return {"error": timing.facts["error"], "unphysical": unphysical, "detail": detail}


def diagram_figure(all_cells: Sequence[DiagramCell]) -> "Figure | None":
    """Draw error and time against the coupling, in a row for each case and size. A cross marks an unphysical ρ."""
    from matplotlib.ticker import NullLocator

    from ..harness.results.style import literal, panels, plain_log_ticks, shared_legend, styles

    rows: dict[tuple[str, int, float], dict[str, list[DiagramCell]]] = defaultdict(lambda: defaultdict(list))
    for cell in sorted(all_cells, key=lambda cell: cell.coupling):
        if cell.ok and cell.error:
            rows[cell.case, cell.size, cell.duration][cell.solver].append(cell)
    if not rows:
        return None
    figure, all_axes = panels(2 * len(rows), columns=2, height=3.3)
    figure.set_figwidth(8.5)
    style, lines = styles(cell.solver for cell in all_cells), {}
    for ((case, size, duration), curves), errors, times in zip(
        rows.items(), all_axes[::2], all_axes[1::2], strict=True
    ):
        for name, cells in curves.items():
            couplings, look = [cell.coupling for cell in cells], style[name]
            (lines[cells[0].candidate],) = errors.loglog(couplings, [cell.error for cell in cells], **look)
            times.loglog(couplings, [cell.seconds for cell in cells], **look)
            times.vlines(couplings, *zip(*(cell.interval for cell in cells), strict=True), color=look["color"])
            for cell in [cell for cell in cells if cell.unphysical]:
                (lines["occupations leave [0, 1]"],) = errors.plot(
                    cell.coupling, cell.error or 0, "x", color="black", markersize=8
                )
        ticks = sorted({cell.coupling for cells in curves.values() for cell in cells})
        for axes, label in ((errors, r"largest error in $\rho$, against exact"), (times, "run time (s)")):
            axes.set(xlabel="factor on the interaction", ylabel=label)
            axes.set_title(literal(case) + f", $N_b$ = {size}, to t = {duration:g}", fontsize="medium")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.xaxis.set_minor_locator(NullLocator())
        plain_log_ticks(times.yaxis)
    shared_legend(figure, lines)
    return figure


class DiagramSection(Section):
    name = key = "diagrams"
    cell = DiagramCell
    position = 40
    plots = (Plot("diagrams", "Diagrams"),)
    colours = MappingProxyType(
        {"g1g2 gw": 3, "g1g2 t-matrix": 4, "g1g2 dsl": 5, "pairs dsl": 7, "pairs second-born": 8}
    )
    history = MappingProxyType(
        {"propagation.Diagrams.track_relative": "diagrams", "propagation.Pairs.track_relative": "diagrams of pairs"}
    )

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Fill in `unphysical`, which an earlier release told only in words."""
        return {"unphysical": entry["status"] == "ok" and bool(entry.get("detail"))} | entry

    def findings(self, cells: Sequence[DiagramCell]) -> list[Table]:
        groups = defaultdict(list)
        for cell in cells:
            if not cell.failed:
                groups[cell.case, cell.size, cell.coupling].append(cell)
        rows: list[list[str | Number]] = []
        for (case, size, coupling), members in sorted(groups.items()):
            timed = sorted((cell for cell in members if cell.ok), key=lambda cell: cell.error or 0.0)
            place: list[str | Number] = [case, number(size), number(coupling, "{:g}")]
            for rank, cell in enumerate(timed):
                is_best = all(cell.seconds < better.seconds for better in timed[:rank])
                remark = "best at its error" if is_best and not cell.unphysical else cell.detail
                name, *time = winner_columns([cell])
                rows.append([*place, name, number(cell.error, "{:.1e}"), *time, remark])
            for cell in [cell for cell in members if not cell.ok]:
                # The advice that follows the cause is for a run of the user's own.
                rows.append([*place, cell.candidate, *[number(None)] * 3, cell.detail.partition(";")[0]])
        title = "Diagrams, most accurate first. The error is the largest in ρ against exact."
        return [Table(title, ["case", "N_b", "coupling", "diagram", "error", "per run", "noise", ""], rows)]

    def draw(self, plot: str, cells: Sequence[DiagramCell]) -> "Figure | None":

        return diagram_figure(cells)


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
                # In a sweep, a candidate gets a runner for each of its diagrams.
                runners = conditions.runners(
                    [each if request.sides else replace(each) for each, _ in group], propagator_checks
                )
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
            "propagators": given_labels(candidates) if request.is_named else None,
        }
        return Plan(
            candidates=candidates, workloads=workloads, settings=settings, has_runs=True, has_chosen_sizes=bool(own)
        )

    def checks(self, candidate: Candidate) -> list[Check]:
        return propagator_checks(candidate)

    def gate(self) -> list[tuple[str, dict[str, Any]]]:
        """List each propagator with its further diagrams. Its first one is judged in its own runs."""
        return [(name, {"diagrams": each.diagrams[1:]}) for name, each in propagators().items() if each.diagrams[1:]]


def _asked_for(request: Request, able: Sequence[Candidate]) -> list[str]:
    """Return the diagrams that were asked for. "all" means all that any of these candidates solves."""
    solved = list(dict.fromkeys(diagram for each in able for diagram in each.record.diagrams))
    if (given := listed(request.choices.get("diagrams", "all"))) == ["all"]:
        return solved
    for diagram in given:
        if diagram not in solved:
            require_known_diagram(diagram)
            raise InputError(f"the diagram {diagram} is not solved by {' or '.join(each.label for each in able)}")
    return list(dict.fromkeys(given))


def _all_solvers(request: Request) -> Solvers:
    """Pair propagators with diagrams. Unasked, skip those with only second Born if possible, so that times compare."""
    is_asked = request.is_named and "propagators" in request.choices
    candidates, found = chosen_propagators(request.choices["propagators"] if is_asked else "all", request.scan), []
    for diagram in _asked_for(request, candidates):
        able = [each for each in candidates if diagram in each.record.diagrams]
        if not is_asked:
            able = [each for each in able if each.record.diagrams != (SECOND_BORN,)] or able[:1]
        found += [(each, diagram) for each in able]
    if not found:
        raise InputError("these propagators make no approximation, so there is no diagram to rank")
    return found


def _pairs(request: Request) -> list[Solvers]:
    """Return OLD and NEW on each diagram that both solve. Sides that each solve only one may differ in it."""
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
    """Return labelled setups: the user's own systems in their Hartree-Fock states, or else the case at each size."""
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
