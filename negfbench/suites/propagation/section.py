"""How timed runs are shown."""

from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

from ...display import Number, Table, number
from ...results.section import Curves, Plot, Section, behind_winner, winner_columns
from .workload import RunCell, run_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STUDY_TITLES = {
    "steps": "Propagators against N_t",
    "size": "Propagators against N_b",
    "precision": "Work and precision",
}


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
            "propagation.Propagators.time_run": "propagators",
            "propagation.PaperSize.time_gkba": "gkba at N_b = 10",
            "propagation.Own.track_relative": "propagators",
        }
    )

    def findings(self, cells: Sequence[RunCell]) -> list[Table]:
        """The shortest and longest run, and the smallest and largest basis."""
        names = list(dict.fromkeys(run.propagator for run in cells))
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
            for title, by_name in run_series(cells, study).items():
                found.append(Curves(f"{title}, against {axis}", by_name, against_size=study == "size"))
        return found

    def draw(self, plot: str, cells: Sequence[RunCell]) -> "Figure | None":
        from .figure import propagator_figure

        return propagator_figure(cells)


def _row(run: RunCell) -> list[str | Number]:
    grid = [number(run.size), number(run.steps), number(run.dt, "{:g}"), number(run.tolerance, "{:g}")]
    name, *time = winner_columns([run])
    return [run.case, name, *grid, *time, number(run.error, "{:.0e}")]
