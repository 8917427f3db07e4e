"""How time grows with N_b and N_t."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

from .cells import series_title
from .results import Results
from .statistics import crossings, local_slopes, power_law

# By default the fit leaves out the small sizes, where the fixed cost of a call hides the scaling.
DEFAULT_FIT_POINTS = 4

Curves = dict[tuple[str, int], dict[str, dict[int, float]]]
Series = dict[str, dict[str, dict[int, float]]]
"""Seconds by the title of a series, then plugin, then N_b or N_t."""


@dataclass(frozen=True)
class Fit:
    series: str
    plugin: str
    sizes: list[int]
    exponent: float
    standard_error: float | None
    local_slopes: list[float]


@dataclass(frozen=True)
class Crossing:
    series: str
    size: float
    faster_below: str
    faster_above: str


def curves(results: Results, column: str = "seconds") -> Curves:
    """A column of `Results.rows` by (interaction, batch), then kernel, then N_b. Ranked cells only."""
    found: Curves = defaultdict(lambda: defaultdict(dict))
    for row in sorted(results.rows(), key=lambda row: (row["kernel"], row["size"])):
        if row["rank"] and row[column] is not None:
            found[row["interaction"], row["batch"]][row["kernel"]][row["size"]] = row[column]
    order = dict.fromkeys((cell.interaction, cell.batch) for cell in results.cells)
    return {key: dict(found[key]) for key in order if key in found}


def kernel_series(results: Results) -> Series:
    return {series_title(*key): by_kernel for key, by_kernel in curves(results).items()}


def run_series(results: Results, study: str) -> Series:
    """Whole runs against N_t (the study "steps") or against N_b ("size")."""
    found: Series = defaultdict(lambda: defaultdict(dict))
    for run in sorted(results.runs, key=lambda run: getattr(run, study)):
        if run.ok and run.study == study:
            fixed = f"N_b = {run.size}, against N_t" if study == "steps" else f"{run.steps} steps, against N_b"
            found[f"{run.case}, {fixed}"][run.propagator][getattr(run, study)] = run.seconds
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
                seconds = [curve[size] for size in sizes]
                found.append(Fit(title, plugin, sizes, *power_law(sizes, seconds), local_slopes(sizes, seconds)))
    return found


def all_crossings(results: Results) -> list[Crossing]:
    series = kernel_series(results) | run_series(results, "size") | run_series(results, "steps")
    return [
        Crossing(title, size, *((b, a) if a_wins else (a, b)))
        for title, by_plugin in series.items()
        for a, b in combinations(by_plugin, 2)
        for size, a_wins in crossings(by_plugin[a], by_plugin[b])
    ]
