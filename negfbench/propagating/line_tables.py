"""The strongest lines of runs, as tables."""

from collections.abc import Sequence

from ..display import Number, Table
from ..model.validation import Array
from .lines import Line, line_entries, lines_of, resolved
from .observables import LINES, kind_and_kick
from .trajectory import Trajectory, solver_name

MOST_LINES = 8
# Lines of different runs share a row if they are closer than this share of their energy.
SAME_LINE = 0.15


def names_of_lines(runs: Sequence[Trajectory]) -> list[str]:
    names = dict.fromkeys(name for run in runs for name in run.observables if kind_and_kick(name)[0] in LINES)
    return sorted(names, key=lambda name: (LINES.index(kind_and_kick(name)[0]), name in LINES))


def line_tables(runs: Sequence[Trajectory]) -> list[Table]:
    """The strongest lines of each kind, with the runs side by side."""
    tables = []
    for name in names_of_lines(runs):
        kind, kick = kind_and_kick(name)
        having = [run for run in runs if name in run.observables]
        if not any(len(resolved(run.observables[name])) for run in having):
            continue
        noun = "strength" if kind == "absorption_lines" else "weight"
        headers = [header for run in having for header in (f"{solver_name(run.settings)}: energy", noun)]
        rows = _side_by_side([run.observables[name] for run in having])
        is_mean = kind == "absorption_lines" and "kicks" in having[0].settings
        whose = f" of the kick {kick}" if kick else " of the mean over x, y and z" if is_mean else ""
        tables.append(
            Table(f"The strongest {kind.replace('_', ' ')}{whose}, with the errors of their fit", headers, rows)
        )
    return tables


def _side_by_side(tables: Sequence[Array]) -> list[list[Number]]:
    """Each run's strongest line takes its row first."""
    rows: list[dict[int, Line]] = []
    for column, table in enumerate(tables):
        for line in sorted(lines_of(table), key=lambda line: -abs(line.strength))[:MOST_LINES]:
            reach = SAME_LINE * abs(line.energy)
            near = [row for row in rows if column not in row and abs(_energy(row) - line.energy) < reach]
            if near:
                min(near, key=lambda row: abs(_energy(row) - line.energy))[column] = line
            else:
                rows.append({column: line})
    blank = [Number("", None)] * 2
    return [
        [entry for column in range(len(tables)) for entry in (line_entries(row[column]) if column in row else blank)]
        for row in sorted(rows, key=_energy)
    ]


def _energy(row: dict[int, Line]) -> float:
    return next(iter(row.values())).energy
