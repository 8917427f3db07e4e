"""The sweeps of several machines, side by side."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ..display import Block, Number, Table, duration, number
from ..results.cells import Cell
from ..results.file import Results
from ..results.rankings import KernelCell
from .result_tables import conditions

Sweeps = Mapping[str, Results]
"""By a label that tells them apart."""


def labelled(sweeps: Sequence[Results]) -> Sweeps:
    """By host, and by number too where one host has several."""
    hosts = [str(each.machine.get("host") or "unknown host") for each in sweeps]
    labels = [host if hosts.count(host) == 1 else f"{host} ({number})" for number, host in enumerate(hosts, 1)]
    return dict(zip(labels, sweeps, strict=True))


def side_by_side(sweeps: Sweeps) -> list[Block]:
    """Which kernel to pick on each machine. Nothing for a single sweep."""
    if len(sweeps) < 2:
        return []
    winners: dict[str, dict[str, KernelCell]] = defaultdict(dict)
    for label, results in sweeps.items():
        for ranked in results.rankings().values():
            if ranked and ranked[0].competes:
                winners[ranked[0].key[1]][label] = ranked[0]
    rows = []
    for workload, by_label in winners.items():
        row: list[str | Number] = [workload]
        for label in sweeps:
            row += (
                [by_label[label].kernel, duration(by_label[label].seconds)] if label in by_label else ["", number(None)]
            )
        rows.append(row)
    headers = ["workload", *(header for label in sweeps for header in (f"on {label}", "time"))]
    machines = "\n".join(f"{label}: {conditions(results)}" for label, results in sweeps.items())
    return [machines, Table("The fastest exact kernel on each machine", headers, rows)] if rows else [machines]


def all_times(sweeps: Sweeps) -> Table:
    """One row for each cell, with a column for each machine."""
    cells = [{cell.key: cell for cell in results.timings()} for results in sweeps.values()]
    rows: list[list[str | Number]] = []
    for key in dict.fromkeys(key for each in cells for key, cell in each.items() if cell.ok):
        rows.append([*key, *(_time(each.get(key)) for each in cells)])
    return Table("Times on all machines", ["plugin", "workload", *sweeps], rows)


def _time(cell: Cell | None) -> Number:
    if cell and cell.ok:
        return duration(cell.seconds)
    return Number(cell.status if cell else "", None)
