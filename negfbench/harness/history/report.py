"""asv's history in the report: the latest steps in words, and time against commit."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from statistics import median
from typing import TYPE_CHECKING, Any

from ...display import Alert, Block, Log, Table, counted
from ...host.paths import shortened
from ..results.profiles import cause_table, leading_causes
from ..results.verdict import CHANGES
from .links import UNBUILT
from .steps import SHORT_HASH, Step, find_gaps, judged_commits
from .stored import Curve, Gap, History, Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_REGRESSIONS = 10
MOST_NAMED, MOST_LOGS = 6, 3
SLOWER_COLOUR, FASTER_COLOUR = "#C00000", "#00703C"
MOST_TICKS = 10


def regressions(history: History, steps: Sequence[Step]) -> list[Block]:
    """Return the answer of a history: its regressions, and then whatever it could not judge."""
    gaps, judged, commits = find_gaps(history, steps), judged_commits(history), counted(len(history.order), "commit")
    slower = [step for step in steps if step.regression]
    unsure = sum(step.verdict == "unsure" for step in steps)
    doubt = f" {counted(unsure, 'change')} may be the machine's doing." if unsure else ""
    rest = _gap_blocks(history, gaps)
    if history.dropped:
        rest.append(f"Left out: {counted(len(history.dropped), 'commit')} that no branch or tag has any more.")
    if not slower:
        if not judged:
            return [f"Nothing was judged in {commits}, since no cell has a time at two of them.", *rest]
        if gaps:
            return [
                f"Not all could be judged. The rest shows nothing slower, in {counted(len(judged), 'step')}.{doubt}",
                *rest,
            ]
        return [f"No regression in {commits}.{doubt}", *rest]
    title, shown = f"{counted(len(slower), 'regression')} in {commits}, newest first.{doubt}", slower
    if len(slower) > MOST_REGRESSIONS:
        shown = _middle_cells(slower)
        title += " Each row is a plugin's middle cell, and the page has them all."
    can_narrow = any({*step.suspects} - {*history.order} for step in slower)
    hint = ["`negfbench history --narrow` finds the very commit."] if can_narrow else []
    if any(step.verdict == "slower" for step in slower) and not any(step.causes for step in slower):
        hint.append(
            "Where py-spy is installed and can run, the commits that are timed from then on have their causes named."
        )
    return [step_table(Alert(title), shown), *hint, *rest]


def cause_tables(steps: Sequence[Step]) -> list[Block]:
    return [
        cause_table(f"{step.curve.title}, for {step.curve.plugin} at {step.point.commit[:SHORT_HASH]}", step.causes)
        for step in steps
        if step.causes
    ]


def _gap_blocks(history: History, gaps: Sequence[Gap]) -> list[Block]:
    """A commit that does not build gets the end of its log. Other cells share a row by plugin and kind of cause."""

    def named(group: Sequence[Gap]) -> str:
        commits = list(dict.fromkeys(gap.commit for gap in group))
        if len(commits) == 1:
            return f"{commits[0][:SHORT_HASH]} {history.commits.subjects.get(commits[0], '')}".strip()
        return _some([commit[:SHORT_HASH] for commit in commits])

    unbuilt, cells = defaultdict(list), defaultdict(list)
    for gap in (gap._replace(cause=shortened(gap.cause)) for gap in gaps):
        if gap.curve is None or gap.status == UNBUILT:
            unbuilt[gap.cause].append(gap)
        else:
            cells[gap.curve.plugin, gap.status, re.sub(r"\w*\d[\w.+-]*", "", gap.cause)].append(gap)
    blocks: list[Block] = [Log(f"Not judged: {named(group)}", cause) for cause, group in [*unbuilt.items()][:MOST_LOGS]]
    if older := [gap for group in [*unbuilt.values()][MOST_LOGS:] for gap in group]:
        blocks.append(f"Not judged, since they do not build either: {named(older)}. --json has their logs.")
    rows = []
    for (plugin, _, _), group in cells.items():
        workloads = dict.fromkeys(gap.curve.title for gap in group if gap.curve)
        rows.append([named(group), plugin, _some(list(workloads), "; "), group[0].cause])
    return blocks + ([Table("Not judged", ["commit", "plugin", "workload", "cause"], rows)] if rows else [])


def _some(names: Sequence[str], joint: str = ", ") -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return joint.join(names[:MOST_NAMED]) + more


def history_record(history: History, steps: Sequence[Step]) -> dict[str, Any]:
    """Return the answer of `regressions` for programs, with every cell."""
    gaps = [
        {
            "commit": gap.commit,
            "subject": history.commits.subjects.get(gap.commit, ""),
            "plugin": gap.curve and gap.curve.plugin,
            "workload": gap.curve and f"{gap.curve.benchmark.subject}: {gap.curve.title}",
            "status": gap.status,
            "detail": gap.cause,
        }
        for gap in find_gaps(history, steps)
    ]
    return {"regressions": _regression_records(steps), "judged": len(judged_commits(history)), "unjudged": gaps}


def _middle_cells(steps: Sequence[Step]) -> list[Step]:
    """Return the middle step of each commit, machine, plugin and verdict."""
    groups = defaultdict(list)
    for step in steps:
        groups[step.point.commit, step.curve.machine, step.curve.plugin, step.verdict].append(step)
    found = []
    for group in groups.values():
        middle, others = group[len(group) // 2], f"one of {len(group)} cells" if len(group) > 1 else ""
        found.append(replace(middle, detail="; ".join(filter(None, [others, middle.detail]))))
    return found


def _regression_records(steps: Sequence[Step]) -> list[dict[str, Any]]:
    return [
        {
            "commit": step.point.commit,
            "subject": step.point.subject,
            "since": step.since,
            "machine": step.curve.machine,
            "plugin": step.curve.plugin,
            "workload": f"{step.curve.benchmark.subject}: {step.curve.title}",
            **{name: getattr(step, name) for name in ("ratio", "low", "high", "verdict", "detail")},
            "causes": [asdict(cause) for cause in step.causes],
        }
        for step in steps
        if step.regression
    ]


def step_table(title: str, steps: Sequence[Step]) -> Table:
    several, has_causes = len({step.curve.machine for step in steps}) > 1, any(step.causes for step in steps)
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
                *replace(step, detail=shortened(step.detail))._columns(),
                *[leading_causes(step.causes)] * has_causes,
            ]
        )
    headers = ["commit", "plugin", "workload", *(["machine"] if several else []), "new / old", "interval", "verdict"]
    return Table(title, [*headers, *["cause, per call"] * has_causes], rows)


def history_figures(history: History, steps: Sequence[Step]) -> dict[str, "Figure"]:
    """Return one figure per machine, benchmark, version and workload, with one panel per size."""
    from ..results.style import literal, panels, shared_legend, styles, time_axis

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
        lines, scales = {}, {curve: 1.0 if in_seconds else _seconds_per_yardstick(curve, history) for curve in curves}
        for axes, title in zip(all_axes, titles, strict=True):
            own = [curve for curve in curves if curve.title == title]
            has_seconds = all(scales[curve] for curve in own)
            for curve in own:
                scale = scales[curve] if has_seconds else 1.0
                lines[_label(curve, history[curve][-1])] = _draw(
                    axes, history[curve], scale, commits, style[curve.plugin]
                )
            if has_seconds:
                time_axis(axes, "time per call")
            else:
                axes.set(yscale="log", ylabel="time per call (yardsticks)")
            axes.set_xlim(-0.5, len(commits) - 0.5)
            axes.set_title(literal(title).replace("N_b", "$N_b$"), fontsize="medium")
            changes = [step for step in steps if step.curve in own and step.verdict in CHANGES]
            _mark_steps(axes, changes, scales if has_seconds else dict.fromkeys(own, 1.0), commits)
        figure.supxlabel(literal(f"{subject}, benchmark version {version}, on {machine}"), fontsize="small")
        shared_legend(figure, lines)
        figures[f"history-{index}"] = figure
    return figures


def _label(curve: Curve, point: Point) -> str:
    return curve.plugin + (f" (error {point.error:.0e})" if point.error else "")


def _seconds_per_yardstick(curve: Curve, history: History) -> float:
    """Return the unit of a curve in seconds, by its own points or else by its machine's. Old points have none: 0."""

    def units(curves: Iterable[Curve]) -> list[float]:
        points = [point for each in curves if each.benchmark.relative for point in history[each] if not point.failed]
        return [point.entry.seconds / point.value for point in points if point.entry and point.entry.seconds]

    return median(units([curve]) or units(each for each in history if each.machine == curve.machine) or [0.0])


def _draw(axes: "Axes", points: Sequence[Point], scale: float, commits: list[str], style: dict) -> object:
    places = [commits.index(point.commit) for point in points]
    (line,) = axes.plot(places, [scale * point.value for point in points], **style)
    for place, point in zip(places, points, strict=True):
        if point.is_carried_over:
            axes.plot(place, scale * point.value, **style, markerfacecolor="white")
    # A point that took turns is judged by those, and not by asv's interval.
    bars = [
        (place, scale * point.interval[0], scale * point.interval[1])
        for place, point in zip(places, points, strict=True)
        if point.interval and not point.entry
    ]
    if bars:
        axes.vlines(*zip(*bars, strict=True), color=style["color"])
    return line


def _mark_steps(axes: "Axes", steps: Sequence[Step], scales: Mapping[Curve, float], commits: list[str]) -> None:
    """Ring each step, and band each regression in red. A commit's largest ratio stands with its name below the axes."""
    from ..results.style import literal

    largest: dict[int, Step] = {}
    for step in sorted(steps, key=lambda step: (step.regression, abs(math.log(step.ratio or 1)))):
        place, colour = commits.index(step.point.commit), SLOWER_COLOUR if step.regression else FASTER_COLOUR
        value, largest[place] = scales[step.curve] * step.point.value, step
        axes.plot(place, value, "o", markersize=12, fillstyle="none", color=colour, markeredgewidth=1.8)
    spacing = len(commits) / MOST_TICKS
    ticks: list[int] = []
    # Where names would run into one another, those of regressions win.
    for place in (*sorted(largest, key=lambda place: not largest[place].regression), *range(len(commits))):
        if all(abs(place - other) >= spacing for other in ticks) and place not in ticks:
            ticks.append(place)
    ratios = {place: f" ×{step.ratio:.2f}" for place, step in largest.items()}
    labels = [literal(commits[place][:SHORT_HASH]) + ratios.get(place, "") for place in ticks]
    axes.set_xticks(ticks, labels, rotation=60, fontsize="small", ha="right", rotation_mode="anchor")
    for place, label in zip(ticks, axes.get_xticklabels(), strict=True):
        if place in largest:
            label.set(color=SLOWER_COLOUR if largest[place].regression else FASTER_COLOUR, fontweight="bold")
    for place in (place for place, step in largest.items() if step.regression):
        axes.axvspan(place - 0.5, place + 0.5, color=SLOWER_COLOUR, alpha=0.12, linewidth=0)
