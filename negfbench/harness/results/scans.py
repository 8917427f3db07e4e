"""The settings of a scan: which is the best on each workload, and how the time follows them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...display import Number, Table, duration, number
from ...registry.options import option_text
from .cells import THREADS, Cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PRINTED_ROWS = 30
MOST_DRAWN = 9

Scans = Mapping[tuple[str, str], list[Cell]]
"""The cells of one plugin's settings, by workload and plugin. They stand in the order of the scan."""


def scans(cells: Sequence[Cell]) -> Scans:
    """Return the timed cells of each scan. A setting that is wrong anywhere is out."""
    wrong, found = {cell.candidate for cell in cells if cell.status == "wrong"}, defaultdict(list)
    for cell in cells:
        if cell.setting and cell.ok and cell.candidate not in wrong and not getattr(cell, "handed_on", False):
            found[cell.key[1], cell.scanned].append(cell)
    return found


def ranked(cells: Sequence[Cell]) -> list[Cell]:
    """Return the settings with the fastest first, and the approximate ones after all exact ones."""
    return sorted(cells, key=lambda cell: (cell.stated_error is not None, cell.seconds))


def in_words(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={option_text(value)}" for name, value in setting.items())


def best_settings(cells: Sequence[Cell]) -> list[dict[str, Any]]:
    return [
        {"workload": workload, "plugin": plugin, "setting": dict(best.setting), "seconds": best.seconds}
        for (workload, plugin), own in scans(cells).items()
        for best in ranked(own)[:1]
    ]


def scan_tables(cells: Sequence[Cell], is_full: bool = False) -> list[Table]:
    """Return the table of the best settings, and that of all if it is short or wanted in full."""
    found = scans(cells)
    has_plugins = len(plugins := {plugin for _, plugin in found}) > 1
    best_rows, all_rows = list[list[str | Number]](), list[list[str | Number]]()
    for (workload, plugin), own in found.items():
        (best, *others), place = ranked(own), [workload, *[plugin] * has_plugins]
        gain = number(max(cell.seconds for cell in own) / best.seconds, "{:.3g}×")
        ties = sum(cell.is_within_noise_of(best) for cell in others)
        best_rows.append([*place, _with_error(best), duration(best.seconds), gain, number(ties)])
        for cell in (best, *others):
            over = Number("1", 1.0) if cell is best else _over(cell, best)
            all_rows.append([*place, _with_error(cell), duration(cell.seconds), number(cell.spread, "±{:.0%}"), over])
    place, plugin = ["workload", *["plugin"] * has_plugins], "" if has_plugins else f" of {''.join(plugins)}"
    title = f"The best setting{plugin}. The gain is over the worst, and ties are others within the noise."
    best_table = Table(title, [*place, "best", "time", "gain", "ties"], best_rows)
    title = f"All settings{plugin} (~ within the noise of the best)"
    all_table = Table(title, [*place, "setting", "time", "noise", "over best"], all_rows)
    if is_full:
        return [all_table] if all_rows else []
    return [best_table, *[all_table] * (len(all_rows) <= MOST_PRINTED_ROWS)] if found else []


def _with_error(cell: Cell) -> str:
    return in_words(cell.setting) + ("" if cell.stated_error is None else f" (error {cell.stated_error:.0e})")


def _over(cell: Cell, best: Cell) -> Number:
    ratio = cell.over(best).ratio
    return Number(f"{'~' if cell.is_within_noise_of(best) else ''}{ratio:.2f}", ratio)


def _drawn(cells: Sequence[Cell]) -> Scans:
    """Return the scans that are worth a plot. Of many, those are the ones with the longest calls."""
    found = {key: own for key, own in scans(cells).items() if len(own) > 1}
    longest = sorted(found, key=lambda key: -found[key][0].call_seconds)[:MOST_DRAWN]
    return {key: own for key, own in found.items() if key in longest}


def settings_figure(cells: Sequence[Cell]) -> "Figure | None":
    """Draw the time against the first scanned name, with a line for each setting of the others."""
    from .style import literal, panels, shared_legend, styles, time_axis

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
        axes.set_title(literal(f"{key[1]}\n{key[0]}").replace("N_b", "$N_b$"), fontsize="medium")
    shared_legend(figure, lines)
    return figure


def threads_figure(cells: Sequence[Cell]) -> "Figure | None":
    """Draw S(n) = t(n₀) / t(n) and the efficiency S n₀ / n, with the best setting at each number n of threads."""
    from matplotlib.ticker import PercentFormatter

    from .style import panels, shared_legend, styles

    times = {}
    for (workload, plugin), own in _drawn(cells).items():
        counts = sorted({cell.setting[THREADS] for cell in own if THREADS in cell.setting})
        if len(counts) > 1:
            best = [ranked([cell for cell in own if cell.setting[THREADS] == count])[0] for count in counts]
            times[f"{plugin}: {workload}"] = dict(zip(counts, [cell.seconds for cell in best], strict=True))
    if not times:
        return None
    figure, (speed, efficiency) = panels(2, height=3.2 + 0.12 * len(times))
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
