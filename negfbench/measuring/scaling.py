"""How time grows with N_b."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

from .results import Results
from .statistics import crossings, local_slopes, power_law

# By default the fit leaves out the small sizes, where the fixed cost of a call hides the scaling.
DEFAULT_FIT_POINTS = 4

Curves = dict[tuple[str, int], dict[str, dict[int, float]]]


@dataclass(frozen=True)
class Fit:
    interaction: str
    batch: int
    kernel: str
    sizes: list[int]
    exponent: float
    standard_error: float | None
    local_slopes: list[float]


@dataclass(frozen=True)
class Crossing:
    interaction: str
    batch: int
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


def fits(results: Results, size_range: tuple[int, int] | None = None) -> list[Fit]:
    found = []
    for (interaction, batch), by_kernel in curves(results).items():
        for kernel, curve in by_kernel.items():
            sizes = list(curve)[-DEFAULT_FIT_POINTS:]
            if size_range:
                sizes = [size for size in curve if size_range[0] <= size <= size_range[1]]
            if len(sizes) > 1:
                seconds = [curve[size] for size in sizes]
                law = power_law(sizes, seconds)
                found.append(Fit(interaction, batch, kernel, sizes, *law, local_slopes(sizes, seconds)))
    return found


def kernel_crossings(results: Results) -> list[Crossing]:
    return [
        Crossing(interaction, batch, size, *((b, a) if a_wins else (a, b)))
        for (interaction, batch), by_kernel in curves(results).items()
        for a, b in combinations(by_kernel, 2)
        for size, a_wins in crossings(by_kernel[a], by_kernel[b])
    ]
