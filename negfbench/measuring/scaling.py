"""How time grows with N_b and N_t."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, pairwise

from .cells import NOISY, Timed, series_title
from .results import Results
from .statistics import local_slopes, power_law

# By default the fit leaves out the small sizes, where the fixed cost of a call hides the scaling.
DEFAULT_FIT_POINTS = 4

Curves = dict[tuple[str, int], dict[str, dict[int, float]]]
Series = dict[str, dict[str, dict[int, Timed]]]
"""Cells by the title of a series, then plugin, then N_b or N_t."""


@dataclass(frozen=True)
class Fit:
    series: str
    plugin: str
    sizes: list[int]
    exponent: float
    standard_error: float | None
    local_slopes: list[float]
    noisy: bool
    """Whether the interval of any of its cells is wide."""


@dataclass(frozen=True)
class Crossing:
    series: str
    size: float
    faster_below: str
    faster_above: str
    noisy: bool
    """Whether the two intervals overlap on either side, so that the curves may cross elsewhere or not at all."""


def curves(results: Results, column: str = "seconds") -> Curves:
    """A column of `Results.rows` by (interaction, batch), then kernel, then N_b. Ranked cells only."""
    found: Curves = defaultdict(lambda: defaultdict(dict))
    ranked = {(cell.kernel, *cell.group) for cells in results.rankings().values() for cell in cells}
    for row in sorted(results.rows(), key=lambda row: (row["kernel"], row["size"])):
        if (row["kernel"], row["interaction"], row["size"], row["batch"]) in ranked and row[column] is not None:
            found[row["interaction"], row["batch"]][row["kernel"]][row["size"]] = row[column]
    order = dict.fromkeys((cell.interaction, cell.batch) for cell in results.cells)
    return {key: dict(found[key]) for key in order if key in found}


def kernel_series(results: Results) -> Series:
    """Ranked cells only."""
    found: Series = defaultdict(lambda: defaultdict(dict))
    for ranked in results.rankings().values():
        for cell in ranked:
            found[series_title(cell.interaction, cell.batch)][cell.kernel][cell.size] = cell
    return {
        title: {kernel: dict(sorted(curve.items())) for kernel, curve in sorted(by_kernel.items())}
        for title, by_kernel in found.items()
    }


def run_series(results: Results, study: str) -> Series:
    """Whole runs against N_t (the study "steps") or against N_b ("size")."""
    found: Series = defaultdict(lambda: defaultdict(dict))
    for run in sorted(results.runs, key=lambda run: getattr(run, study)):
        if run.ok and run.study == study:
            fixed = f"N_b = {run.size}, against N_t" if study == "steps" else f"{run.steps} steps, against N_b"
            found[f"{run.case}, {fixed}"][run.propagator][getattr(run, study)] = run
    return found


def fits(results: Results, size_range: tuple[int, int] | None = None) -> list[Fit]:
    """`size_range` chooses the N_b of the fits."""
    found = []
    by_size = kernel_series(results) | run_series(results, "size")
    for title, by_plugin in (by_size | run_series(results, "steps")).items():
        for plugin, curve in by_plugin.items():
            sizes = list(curve)[-DEFAULT_FIT_POINTS:]
            if size_range and title in by_size:
                sizes = [size for size in curve if size_range[0] <= size <= size_range[1]]
            if len(sizes) > 1:
                seconds = [curve[size].seconds for size in sizes]
                noisy = any(curve[size].spread > NOISY for size in sizes)
                found.append(Fit(title, plugin, sizes, *power_law(sizes, seconds), local_slopes(sizes, seconds), noisy))
    return found


def all_crossings(results: Results) -> list[Crossing]:
    series = kernel_series(results) | run_series(results, "size") | run_series(results, "steps")
    found = []
    for title, by_plugin in series.items():
        for (a, first), (b, second) in combinations(by_plugin.items(), 2):
            for below, above in pairwise(sorted(first.keys() & second.keys())):
                before, after = (math.log(first[n].seconds / second[n].seconds) for n in (below, above))
                if (before < 0) != (after < 0):
                    # Between two sizes, the curves are taken to be straight on log axes.
                    size = below * (above / below) ** (before / (before - after))
                    noisy = any(first[n].overlaps(second[n]) for n in (below, above))
                    found.append(Crossing(title, size, *((b, a) if after < 0 else (a, b)), noisy))
    return found
