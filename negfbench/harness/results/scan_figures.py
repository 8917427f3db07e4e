"""The figures of a scan: time against the setting, and the gain from threads."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .cells import THREADS, Cell
from .scans import Scans, in_words, ranked, scans
from .section import Plot
from .style import literal, panels, shared_legend, styles, time_axis

MOST_DRAWN, TITLE_WIDTH = 9, 40


def scan_figures(cells: Sequence[Cell]) -> dict[Plot, Figure]:
    drawn = {Plot("settings", "Time against the setting"): settings_figure, Plot("threads", "Threads"): threads_figure}
    return {plot: figure for plot, draw in drawn.items() if (figure := draw(cells))}


def _drawn(cells: Sequence[Cell]) -> Scans:
    """Return the scans that are worth a plot. Of many, those are the ones with the longest calls."""
    found = {key: own for key, own in scans(cells).items() if len(own) > 1}
    longest = sorted(found, key=lambda key: -found[key][0].call_seconds)[:MOST_DRAWN]
    return {key: own for key, own in found.items() if key in longest}


def settings_figure(cells: Sequence[Cell]) -> Figure | None:
    """Draw the time against the first scanned name, with a line for each setting of the others."""
    if not (found := _drawn(cells)):
        return None
    curves: dict[tuple[str, str], dict[str, list[Cell]]] = {key: defaultdict(list) for key in found}
    along = {}
    for key, own in found.items():
        varied = [name for name in own[0].setting if len({str(cell.setting.get(name)) for cell in own}) > 1]
        along[key] = min(varied or own[0].setting, key=lambda name: name == THREADS)
        for cell in own:
            others = {name: value for name, value in cell.setting.items() if name != along[key]}
            curves[key][in_words(others) or cell.scanned].append(cell)
    figure, all_axes = panels(len(found), height=3.3)
    style, lines = styles(name for each in curves.values() for name in each), {}
    for axes, (key, own) in zip(all_axes, found.items(), strict=True):
        values = list(dict.fromkeys(str(cell.setting.get(along[key])) for cell in own))
        for name, curve in curves[key].items():
            places = [values.index(str(cell.setting.get(along[key]))) for cell in curve]
            (lines[name],) = axes.plot(places, [cell.seconds for cell in curve], **style[name])
            axes.vlines(places, *zip(*(cell.interval for cell in curve), strict=True), color=style[name]["color"])
        best = ranked(own)[0]
        place = values.index(str(best.setting.get(along[key]))), best.seconds
        (lines["the best"],) = axes.plot(*place, "o", markersize=11, color="black", fillstyle="none")
        is_crowded = sum(map(len, values)) > 30
        tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
        axes.set_xticks(range(len(values)), [literal(value) or "(none)" for value in values], **tilt)
        axes.set(xlabel=literal(along[key]), xlim=(-0.3, len(values) - 0.7))
        time_axis(axes, f"time per {best.per}")
        axes.set_title(
            literal("\n".join(textwrap.fill(each, TITLE_WIDTH) for each in key[::-1])).replace("N_b", "$N_b$"),
            fontsize="medium",
        )
    shared_legend(figure, lines)
    return figure


def threads_figure(cells: Sequence[Cell]) -> Figure | None:
    """Draw S(n) = t(n₀) / t(n) and the efficiency S n₀ / n, with the best setting at each number n of threads."""
    times = {}
    for (workload, plugin), own in _drawn(cells).items():
        counts = sorted({cell.setting[THREADS] for cell in own if THREADS in cell.setting})
        if len(counts) > 1:
            best = [ranked([cell for cell in own if cell.setting.get(THREADS) == count])[0] for count in counts]
            times[f"{plugin}: {workload}"] = dict(zip(counts, [cell.seconds for cell in best], strict=True))
    if not times:
        return None
    figure, (speed, efficiency) = panels(2, height=3.2)
    style, lines = styles(times), {}
    for name, by_count in times.items():
        fewest = min(by_count)
        gains = {count: by_count[fewest] / seconds for count, seconds in by_count.items()}
        (lines[name],) = speed.plot(list(gains), list(gains.values()), **style[name])
        efficiency.plot(list(gains), [gain * fewest / count for count, gain in gains.items()], **style[name])
    counts = sorted({count for each in times.values() for count in each})
    (lines["ideal"],) = speed.plot(counts, [count / counts[0] for count in counts], color="grey", linestyle=":")
    efficiency.axhline(1, color="grey", linestyle=":")
    for axes, label in ((speed, "speed-up"), (efficiency, "efficiency")):
        axes.set(xlabel=THREADS, ylabel=label, xticks=counts, ylim=(0, 1.08 * axes.get_ylim()[1]))
    efficiency.yaxis.set_major_formatter(PercentFormatter(1))
    shared_legend(figure, lines)
    return figure
