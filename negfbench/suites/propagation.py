"""Whole runs of propagators. Each passes its conformance checks first, and ends where a peer does."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ..arguments import listed, whole_numbers
from ..display import Number, Table, number
from ..harness.candidates.checking import Check
from ..harness.candidates.finding import Candidate, by_name
from ..harness.candidates.scanning import Scan, given_labels, scanned
from ..harness.results.section import Curves, Plot, Section, behind_winner, winner_columns, with_own_column
from ..harness.timing.conditions import Conditions
from ..harness.timing.runner import Runner
from ..harness.timing.suite import Choice, Plan, Request, Suite, Workload
from ..model.validation import MOST_ORBITALS
from ..physics.checks.propagators import propagator_checks
from ..physics.inputs.job import build_case
from ..physics.propagators import PROPAGATORS
from ..physics.run.problems import MOST_STEPS, make_problem
from ..physics.sigma.kernels import DEFAULT_KERNEL
from ..registry.loading import propagators
from ..registry.records import Case
from .runs import Rules, RunCell, RunWorkload, judges_of, own_diagrams, peers_among, run_series
from .systems import CASE, chosen_case

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STUDIES = ("steps", "size", "precision")
DEFAULT_STEPS = (50, 100, 200, 400, 800)
DEFAULT_SIZES = (6, 8, 12, 16, 24)
SIZE_STUDY_STEPS = 50
PRECISION_SIZE = 6
PRECISION_DURATION = 4.0
# The last of each ladder is the reference for the others.
PRECISION_STEPS = (20, 40, 80, 240)
PRECISION_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-12)

STUDY_TITLES = {
    "steps": "Propagators against N_t",
    "size": "Propagators against N_b",
    "precision": "Work and precision",
}

STEPS = Choice("steps", int, "100,200", "step counts N_t for propagators")
VERSUS_STEPS = 40


def all_studies(
    runners: Sequence[Runner], case: Case, steps: Sequence[int], sizes: Sequence[int], conditions: Conditions
) -> list[list[RunWorkload]]:
    """Return the workloads of each study, cheapest first."""

    def memory(runner: Runner, cell: RunCell) -> float:
        record = runner.candidate.record
        problem = make_problem(build_case(case, cell.size), cell.dt, cell.steps, record)
        return max(1.0, record.memory(problem)) if record.memory else 1.0

    def ladder(runner: Runner, study: str) -> list[RunCell]:
        cell = partial(_blank, runner, case, study)
        if study == "steps":
            return [cell(case.size, count, case.dt) for count in steps]
        if study == "size":
            return [cell(size, SIZE_STUDY_STEPS, case.dt) for size in sizes]
        if "tolerance" in runner.candidate.record.options:
            count = PRECISION_STEPS[0]
            return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count, each) for each in PRECISION_TOLERANCES]
        return [cell(PRECISION_SIZE, count, PRECISION_DURATION / count) for count in PRECISION_STEPS]

    judges = judges_of(diagrams := own_diagrams(runners), conditions)
    kernel, peers = by_name(DEFAULT_KERNEL), peers_among(judges, diagrams)
    rules = Rules(case=case, kernel=kernel, limit=conditions.run_limit, peers=peers, memory=memory)
    converged = {runner: (judge, ladder(judge, "precision")[-1]) for runner, judge in judges.items()}
    found = []
    # The study of precision sets the tolerance itself, so the settings of such a scan would all be one run.
    scans_tolerance = any("tolerance" in runner.candidate.setting for runner in runners)
    for study in STUDIES[:-1] if scans_tolerance else STUDIES:
        ladders = [ladder(runner, study) for runner in runners]
        levels = [dict(zip(runners, cells, strict=True)) for cells in zip(*ladders, strict=True)]
        if study == "precision":
            found.append([RunWorkload(blanks, rules, converged) for blanks in levels[:-1]])
        else:
            found.append([RunWorkload(blanks, rules) for blanks in levels])
    return found


def single_runs(
    runners: Sequence[Runner],
    case: Case,
    steps: Sequence[int],
    sizes: Sequence[int],
    conditions: Conditions,
    known: Any,
) -> list[RunWorkload]:
    """Return one workload for each size and step count. `known` is None, or the final ρ of a converged run."""
    diagrams = own_diagrams(runners if known is None else [])
    peers = peers_among(judges_of(diagrams, conditions), diagrams, paired=True)
    rules = Rules(case=case, kernel=by_name(DEFAULT_KERNEL), limit=conditions.run_limit, peers=peers, known=known)
    return [
        RunWorkload({runner: _blank(runner, case, "steps", size, count, case.dt) for runner in runners}, rules)
        for size in sizes
        for count in steps
    ]


def _blank(
    runner: Runner, case: Case, study: str, size: int, steps: int, dt: float, tolerance: float | None = None
) -> RunCell:
    kernel = DEFAULT_KERNEL if runner.candidate.record.takes_kernel else None
    place: dict[str, Any] = {"size": size, "steps": steps, "dt": dt, "tolerance": tolerance, "kernel": kernel}
    return RunCell(propagator=runner.label, case=case.name, study=study, status="ok", **place)


def propagator_figure(cells: Sequence[RunCell]) -> "Figure | None":
    """Draw run time against N_t and N_b, and the work-precision diagram."""
    from ..harness.results.style import literal, log_size_axis, panels, plain_log_ticks, shared_legend, styles

    scalings = [(study, *item) for study in ("steps", "size") for item in run_series(cells, study).items()]
    precision: dict[str, dict[str, list[RunCell]]] = defaultdict(lambda: defaultdict(list))
    for run in cells:
        if run.ok and run.study == "precision" and run.error:
            precision[f"{run.case}, N_b = {run.size}, to t = {run.dt * run.steps:g}"][run.propagator].append(run)
    if not scalings and not precision:
        return None
    figure, all_axes = panels(len(scalings) + len(precision))
    style, lines = styles(run.propagator for run in cells), {}
    for axes, (study, title, curves_of) in zip(all_axes, scalings, strict=False):
        for name, curve in curves_of.items():
            (lines[name],) = axes.plot(list(curve), [run.seconds for run in curve.values()], **style[name])
            lows, highs = zip(*(run.interval for run in curve.values()), strict=True)
            axes.vlines(list(curve), lows, highs, color=style[name]["color"])
        log_size_axis(
            axes, (n for curve in curves_of.values() for n in curve), "$N_t$" if study == "steps" else "$N_b$"
        )
        axes.set(yscale="log", ylabel="run time (s)")
        plain_log_ticks(axes.yaxis)
        axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
    for axes, (title, runs_of) in zip(all_axes[len(scalings) :], precision.items(), strict=True):
        for name, runs in runs_of.items():
            (lines[name],) = axes.loglog([run.seconds for run in runs], [run.error for run in runs], **style[name])
        plain_log_ticks(axes.xaxis)
        axes.set(xlabel="run time (s)", ylabel=r"error in $\rho$")
        axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
    shared_legend(figure, lines)
    return figure


class RunSection(Section):
    name = "propagation"
    key = "runs"
    cell = RunCell
    position = 20
    plots = (Plot("propagators", "Propagators", may_lead=True),)
    colours = MappingProxyType({"gkba": 0, "g1g2": 1, "kbe": 2, "exact": 6, "pairs": 7})
    history = MappingProxyType(
        {
            "propagation.Steady.track_relative": "propagators",
            "propagation.Heavy.track_relative": "heavy runs",
            "propagation.Lattice.track_relative": "lattices",
            "propagation.Propagators.time_run": "propagators",
            "propagation.PaperSize.time_gkba": "gkba at N_b = 10",
            "propagation.Own.track_relative": "propagators",
        }
    )

    def findings(self, cells: Sequence[RunCell]) -> list[Table]:
        """Tabulate the propagators on the shortest and longest run, and on the smallest and largest basis."""
        names = with_own_column(cells)
        wrong = {run.propagator for run in cells if run.status == "wrong"}
        studies: dict[tuple[str, str], dict[tuple[int, int], dict[str, RunCell]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        for run in cells:
            if run.study != "precision":
                studies[run.case, run.study][run.size, run.steps][run.propagator] = run
        rows = {}
        for (case, _), points in studies.items():
            timed = [point for point in points if any(run.ok for run in points[point].values())] or list(points)
            for size, steps in (min(timed), max(timed)):
                runs = points[size, steps]
                right = [run for run in runs.values() if run.ok and run.propagator not in wrong]
                ranked = sorted(right, key=lambda run: run.seconds)
                row = [case, number(size), number(steps), *winner_columns(ranked)]
                rows[case, size, steps] = row + [behind_winner(runs.get(name), ranked) for name in names]
        title = "Propagators, each one's time over the fastest. They need not solve the same equations."
        return [Table(title, ["case", "N_b", "steps", "fastest", "per run", "noise", *names], list(rows.values()))]

    def tables(self, cells: Sequence[RunCell]) -> list[Table]:
        tables = []
        for study, title in STUDY_TITLES.items():
            headers = ["case", "propagator", "N_b", "N_t", "dt", "tolerance", "time", "noise"]
            headers.append("error in ρ" if study == "precision" else "Δρ from peer")
            tables.append(Table(title, headers, [_row(run) for run in cells if run.ok and run.study == study]))
        return tables

    def curves(self, cells: Sequence[RunCell]) -> list[Curves]:
        found = []
        for study, axis in (("size", "N_b"), ("steps", "N_t")):
            for title, curves_of in run_series(cells, study).items():
                found.append(Curves(f"{title}, against {axis}", curves_of, against_size=study == "size"))
        return found

    def draw(self, plot: str, cells: Sequence[RunCell]) -> "Figure | None":

        return propagator_figure(cells)


def _row(run: RunCell) -> list[str | Number]:
    grid = [number(run.size), number(run.steps), number(run.dt, "{:g}"), number(run.tolerance, "{:g}")]
    name, *time = winner_columns([run])
    return [run.case, name, *grid, *time, number(run.error, "{:.0e}")]


class PropagationSuite(Suite):
    def is_implied(self, choices: Mapping[str, Any]) -> bool:
        return bool(choices.get("propagators"))

    def implied_by_flags(self, choices: Mapping[str, Any]) -> dict[str, Any]:
        is_for_diagrams = "diagrams" in choices or "couplings" in choices
        return {"propagators": ["all"]} if "steps" in choices or ("case" in choices and not is_for_diagrams) else {}

    def plan(self, request: Request) -> Plan:
        choices, case = request.choices, chosen_case(request.choices)
        candidates = request.sides or chosen_propagators(choices.get("propagators", "all"), request.scan)
        usual_steps, usual_sizes = (VERSUS_STEPS, case.size) if request.sides else (DEFAULT_STEPS, DEFAULT_SIZES)
        steps = whole_numbers("a step count", choices.get("steps", usual_steps), MOST_STEPS)
        sizes = whole_numbers("a size", choices.get("sizes", usual_sizes), MOST_ORBITALS)

        def workloads(conditions: Conditions) -> Sequence[Sequence[Workload]]:
            runners = conditions.runners(candidates, propagator_checks)
            if request.sides:
                return [single_runs(runners, case, steps, sizes, conditions, request.known)]
            return all_studies(runners, case, steps, sizes, conditions)

        settings = {
            "propagators": given_labels(candidates),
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


def chosen_propagators(given: Any, scan: Scan) -> list[Candidate]:
    return scanned(list(propagators()) if listed(given) == ["all"] else given, PROPAGATORS, scan)


PROPAGATION_SUITE = PropagationSuite(
    name="propagation",
    summary="whole runs, against N_t, N_b and precision",
    role=PROPAGATORS,
    choices=(CASE, STEPS),
    default_choices={"propagators": ["all"]},
)
