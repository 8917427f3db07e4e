"""How timed GF2 solutions are stored and shown."""

from collections import defaultdict
from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

from ...display import Number, Table, number
from ...results.section import Section, behind_winner, winner_columns
from .workload import SolveCell


class SolveSection(Section):
    name = "gf2"
    key = "solves"
    cell = SolveCell
    position = 30
    history = MappingProxyType({"states.GF2.track_relative": "GF2"})

    def upgraded(self, entry: dict[str, Any]) -> dict[str, Any]:
        """An earlier release told this only in words."""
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
