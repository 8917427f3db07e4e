"""Measurements as data, and as versioned JSON. docs/formats.md gives the layout."""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, get_type_hints

from ..display import as_html
from ..errors import InputError, describe, require_version
from ..evaluating.eligible import BASELINE_KERNEL
from ..host.files import replacing, user_path
from ..inputs.documents import read_json
from ..registry.records import EXACT_TOLERANCE
from .cells import Cell, DiagramCell, Group, RunCell, SolveCell, Timed
from .findings import findings, headline

FORMAT = "negfbench-results"
FORMAT_VERSION = 1
LISTS = {"cells": Cell, "runs": RunCell, "solves": SolveCell, "diagrams": DiagramCell}
STATUSES = ("ok", "skipped", "wrong", "error", "crashed", "timeout", "memory")


@dataclass(kw_only=True, repr=False)
class Results:
    """A sweep, with all that is needed to judge and repeat it."""

    settings: dict[str, Any]
    machine: dict[str, Any]
    software: dict[str, Any]
    limits: dict[str, float]
    created: str
    cells: list[Cell] = field(default_factory=list)
    runs: list[RunCell] = field(default_factory=list)
    solves: list[SolveCell] = field(default_factory=list)
    diagrams: list[DiagramCell] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Results: {' '.join(headline(self))}>"

    def _repr_html_(self) -> str:
        return as_html(findings(self))

    def timings(self) -> list[Timed]:
        return [timed for name in LISTS for timed in getattr(self, name)]

    def update(self, found: Sequence[Timed]) -> None:
        """Add measurements, in place of any earlier ones of the same thing."""
        merged = {(type(timed), timed.key): timed for timed in [*self.timings(), *found]}.values()
        for name, kind in LISTS.items():
            setattr(self, name, [timed for timed in merged if isinstance(timed, kind)])

    def groups(self) -> dict[Group, list[Cell]]:
        grouped = defaultdict(list)
        for cell in self.cells:
            grouped[cell.group].append(cell)
        return dict(grouped)

    def rankings(self) -> dict[Group, list[Cell]]:
        """The timed cells of each group, fastest first, and the approximate ones after all exact ones.

        A kernel that is wrong anywhere on an interaction is out.
        """
        wrong = {(cell.kernel, cell.interaction) for cell in self.cells if cell.status == "wrong"}
        return {
            group: sorted(
                (c for c in cells if c.ok and (c.kernel, c.interaction) not in wrong),
                key=lambda c: (c.approximate, c.handed_on, c.seconds),
            )
            for group, cells in self.groups().items()
        }

    def rows(self) -> list[dict[str, Any]]:
        """One flat record per cell, with its time and all derived figures. Fit for pandas.DataFrame."""
        rows = []
        for cells, ranked in zip(self.groups().values(), self.rankings().values(), strict=True):
            timed = sorted((cell for cell in cells if cell.ok), key=lambda cell: (cell.approximate, cell.seconds))
            baseline = next((cell for cell in timed if cell.kernel == BASELINE_KERNEL), None)
            for cell in timed + [cell for cell in cells if not cell.ok]:
                rank = ranked.index(cell) + 1 if cell in ranked and cell.competes else None
                rows.append({**_scalars(cell), "rank": rank, **_derived(cell, baseline)} | _options(cell))
        return rows

    def run_rows(self) -> list[dict[str, Any]]:
        """One flat record per timed propagation or GF2 solution."""
        return [_scalars(timed) | _times(timed) for timed in self.timings() if not isinstance(timed, Cell)]

    def as_json(self) -> dict[str, Any]:
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(Path(path)) as scratch:
            scratch.write_text(json.dumps(self.as_json(), indent=1), "utf-8")


def _scalars(timed: Timed) -> dict[str, Any]:
    """What was measured comes before how it went, which reads better in a spreadsheet."""
    values = {name: value for name, value in asdict(timed).items() if not isinstance(value, list | dict)}
    outcome = {entry.name for entry in fields(Timed)}
    return dict(sorted(values.items(), key=lambda item: item[0] in outcome))


def _options(cell: Cell) -> dict[str, Any]:
    return {f"option_{name}": value for name, value in cell.options.items()}


def _times(timed: Timed) -> dict[str, Any]:
    times = (timed.seconds, *timed.interval) if timed.ok else (None, None, None)
    return dict(zip(("seconds", "seconds_low", "seconds_high"), times, strict=True))


def _derived(cell: Cell, baseline: Cell | None) -> dict[str, Any]:
    row = _times(cell) | dict.fromkeys(("speedup", "gflops", "share_of_limit", "repaid_after"))
    if not cell.ok:
        return row
    if cell.flops:
        row["gflops"] = cell.flops / cell.seconds / 1e9
    if cell.limit_seconds:
        row["share_of_limit"] = cell.limit_seconds / cell.seconds
    if baseline:
        row["speedup"] = baseline.seconds / cell.seconds
        if cell.seconds < baseline.seconds:
            extra = _preparation_seconds(cell) - _preparation_seconds(baseline)
            row["repaid_after"] = max(0, math.ceil(extra / (baseline.seconds - cell.seconds) / cell.batch))
    return row


def _preparation_seconds(cell: Cell) -> float:
    return (cell.setup_seconds or 0) + (cell.compile_seconds or 0)


def load_results(path: str | PathLike[str]) -> Results:
    """Read a file that `negfbench bench` or `Results.save` wrote."""
    path = user_path(path)
    data = read_json(path)
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path} is not a results file of `negfbench bench`")
    require_version(str(path), data.get("format_version"), FORMAT_VERSION)
    try:
        data = dict.fromkeys(LISTS.keys() - {"cells"}, ()) | data
        data |= {name: [_record(kind, each) for each in data[name]] for name, kind in LISTS.items()}
        # The first release did not mark approximate kernels, but let no exact one err by this much.
        data["cells"] = [
            replace(c, approximate=c.approximate or (c.error or 0) > EXACT_TOLERANCE) for c in data["cells"]
        ]
        results: Results = _record(Results, data)
        for name, value in {**results.limits, "budget": results.settings.get("budget") or 0}.items():
            if not isinstance(value, int | float):
                raise TypeError(f"{name} cannot be {value!r}")
        for cell in results.timings():
            if cell.status not in STATUSES:
                raise ValueError(f"status cannot be {cell.status!r}")
            if cell.ok and not (
                cell.samples and all(0 < sample < math.inf for sample in cell.samples + cell.yardsticks)
            ):
                raise ValueError(f"{', '.join(cell.key)} has no valid samples")
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {describe(error)}") from None
    return results


def _record(kind: type, data: dict[str, Any]) -> Any:
    """A dataclass from JSON. Unknown keys are passed over, and the types of known ones are checked."""
    hints = get_type_hints(kind)
    known = {entry.name: data[entry.name] for entry in fields(kind) if entry.name in data}
    for name, value in known.items():
        expected = getattr(hints[name], "__origin__", hints[name])
        # Some JSON tools write every number with a point.
        if isinstance(value, float) and value.is_integer() and not isinstance(0.0, expected):
            known[name] = value = int(value)
        if not isinstance(float(value) if type(value) is int and isinstance(0.0, expected) else value, expected):
            raise TypeError(f"{name} cannot be {value!r}")
    return kind(**known)
