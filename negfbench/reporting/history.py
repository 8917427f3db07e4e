"""asv's history in the report: the latest steps in words, and time against commit."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..display import Block, Table, counted
from ..results.asv_history import Curve, History, Point
from ..results.steps import SHORT_HASH, Step
from ..results.verdict import CHANGES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_REGRESSIONS = 10
LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}


def regressions(history: History, steps: Sequence[Step]) -> list[Block]:
    commits = counted(len({point.commit for points in history.values() for point in points}), "commit")
    slower = [step for step in steps if step.regression]
    unsure = sum(step.verdict == "unsure" for step in steps)
    doubt = f" {counted(unsure, 'change')} may be the machine's doing." if unsure else ""
    if not slower:
        return [f"No regression in {commits}.{doubt}"]
    title, shown = f"{counted(len(slower), 'regression')} in {commits}, newest first.{doubt}", slower
    if len(slower) > MOST_REGRESSIONS:
        shown = _middle_cells(slower)
        title += " Each row is a plugin's middle cell, and the page has them all."
    hint = ["`negfbench history --narrow` finds the very commit."] if any(step.suspects for step in slower) else []
    return [step_table(title, shown), *hint]


def _middle_cells(steps: Sequence[Step]) -> list[Step]:
    """One for each commit, plugin and verdict."""
    groups = defaultdict(list)
    for step in steps:
        groups[step.point.commit, step.curve.machine, step.curve.plugin, step.verdict].append(step)
    found = []
    for group in groups.values():
        middle, others = group[len(group) // 2], f"one of {len(group)} cells" if len(group) > 1 else ""
        found.append(replace(middle, detail="; ".join(filter(None, [others, middle.detail]))))
    return found


def regression_records(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """All of them, for programs."""
    return [
        {
            "commit": step.point.commit,
            "subject": step.point.subject,
            "since": step.since,
            "machine": step.curve.machine,
            "plugin": step.curve.plugin,
            "workload": f"{step.curve.benchmark.subject}: {step.curve.title}",
            **{name: getattr(step, name) for name in ("ratio", "low", "high", "verdict", "detail")},
        }
        for step in steps
        if step.regression
    ]


def step_table(title: str, steps: Sequence[Step]) -> Table:
    several = len({step.curve.machine for step in steps}) > 1
    rows = []
    for step in steps:
        workload = f"{step.curve.benchmark.subject}: {step.curve.title}"
        machine = [step.curve.machine] if several else []
        rows.append(
            [
                f"{step.point.commit[:SHORT_HASH]} {step.point.subject}".strip(),
                _label(step.curve, step.point),
                workload,
                *machine,
                *step._columns(),
            ]
        )
    headers = ["commit", "plugin", "workload", *(["machine"] if several else []), "new / old", "interval", "verdict"]
    return Table(title, headers, rows)


def history_figures(history: History, steps: Sequence[Step]) -> dict[str, "Figure"]:
    """One figure per machine, benchmark, version and workload, with one panel per size."""
    from .style import literal, panels, shared_legend, styles

    grouped = defaultdict(list)
    for curve in (curve for curve, points in history.items() if not all(point.failed for point in points)):
        machine, (subject, relative, _), version = curve[:3]
        # The same figure of each machine stands beside the others.
        grouped[not relative, subject, version, curve.workload if curve.size else "", machine].append(curve)
    style, figures = styles(curve.plugin for curve in history), {}
    for index, ((in_seconds, subject, version, _, machine), curves) in enumerate(sorted(grouped.items()), 1):
        points = sorted((point for curve in curves for point in history[curve]), key=lambda point: point.position)
        commits = list(dict.fromkeys(point.commit for point in points))
        titles = list(dict.fromkeys(curve.title for curve in sorted(curves, key=lambda c: (c.size or 0, c.workload))))
        figure, all_axes = panels(len(titles), columns=4, height=3.4)
        lines = {}
        for axes, title in zip(all_axes, titles, strict=True):
            for curve in (curve for curve in curves if curve.title == title):
                lines[_label(curve, history[curve][-1])] = _draw(
                    axes, curve, history, steps, commits, style[curve.plugin]
                )
            ticks = range(0, len(commits), math.ceil(len(commits) / 10))
            labels = [literal(commits[tick][:SHORT_HASH]) for tick in ticks]
            axes.set_xticks(ticks, labels, rotation=60, fontsize="small")
            axes.set(title=literal(title).replace("N_b", "$N_b$"), yscale="log", xlim=(-0.5, len(commits) - 0.5))
            axes.set_ylabel("time per call (s)" if in_seconds else "time per call (yardsticks)")
        figure.supxlabel(literal(f"{subject}, benchmark version {version}, on {machine}"), fontsize="small")
        shared_legend(figure, lines)
        figures[f"history-{index}"] = figure
    return figures


def _label(curve: Curve, point: Point) -> str:
    return curve.plugin + (f" (error {point.error:.0e})" if point.error else "")


def _draw(
    axes: "Axes", curve: Curve, history: History, steps: Sequence[Step], commits: list[str], style: dict
) -> object:
    from .style import literal

    points = history[curve]
    (line,) = axes.plot([commits.index(point.commit) for point in points], [point.value for point in points], **style)
    carried = [(commits.index(point.commit), point.value) for point in points if point.is_carried_over]
    if carried:
        axes.plot(*zip(*carried, strict=True), **style, linestyle="", markerfacecolor="white")
    # A point that took turns is judged by those, and not by asv's interval.
    if bars := [
        (commits.index(point.commit), *point.interval) for point in points if point.interval and not point.entry
    ]:
        axes.vlines(*zip(*bars, strict=True), color=style["color"])
    for step in steps:
        if step.curve == curve and step.verdict in CHANGES:
            place = commits.index(step.point.commit), step.point.value
            axes.plot(*place, "o", markersize=11, markerfacecolor="none", markeredgecolor="black")
            label = literal(f"{step.point.commit[:SHORT_HASH]} ×{step.ratio:.2f}")
            side = "right" if 2 * place[0] >= len(commits) else "left"
            axes.annotate(label, place, (0, 8), textcoords="offset points", fontsize="x-small", ha=side, bbox=LABEL_BOX)
    return line
