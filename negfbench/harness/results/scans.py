"""The settings of a scan: which is the best on each workload, and how far behind the others are."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ...display import Number, Table, duration, number
from ...registry.options import option_text
from .cells import Cell

MOST_PRINTED_ROWS = 30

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
