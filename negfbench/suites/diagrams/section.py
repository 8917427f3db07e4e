"""How ranked diagrams are stored and shown."""

from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from ...display import Number, Table, number
from ...results.section import Plot, Section, winner_columns
from .workload import DiagramCell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        """An earlier release told this only in words."""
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
        from .figure import diagram_figure

        return diagram_figure(cells)
