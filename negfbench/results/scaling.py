"""How time grows with size."""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

from .cells import NOISY
from .file import Results
from .section import Curves
from .statistics import local_slopes, power_law

# By default the fit leaves out the small sizes, where the fixed cost of a call hides the scaling.
DEFAULT_FIT_POINTS = 4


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
    """Whether the two are within the noise on either side, so that the curves may cross elsewhere or not at all."""


def _all_curves(results: Results) -> list[Curves]:
    return [curves for section, cells in results._sections() for curves in section.curves(cells)]


def fits(results: Results, size_range: tuple[int, int] | None = None) -> list[Fit]:
    """`size_range` chooses the sizes of the fits."""
    found = []
    for title, by_candidate, against_size in _all_curves(results):
        for plugin, curve in by_candidate.items():
            sizes = list(curve)[-DEFAULT_FIT_POINTS:]
            if size_range and against_size:
                sizes = [size for size in curve if size_range[0] <= size <= size_range[1]]
            if len(sizes) > 1:
                seconds = [curve[size].seconds for size in sizes]
                noisy = any(curve[size].spread > NOISY for size in sizes)
                found.append(Fit(title, plugin, sizes, *power_law(sizes, seconds), local_slopes(sizes, seconds), noisy))
    return found


def all_crossings(results: Results) -> list[Crossing]:
    found = []
    for title, by_candidate, _ in _all_curves(results):
        for (a, first), (b, second) in combinations(by_candidate.items(), 2):
            for below, above in pairwise(sorted(first.keys() & second.keys())):
                before, after = (math.log(first[n].seconds / second[n].seconds) for n in (below, above))
                if (before < 0) != (after < 0):
                    # Between two sizes, the curves are taken to be straight on log axes.
                    size = below * (above / below) ** (before / (before - after))
                    noisy = any(first[n].is_within_noise_of(second[n]) for n in (below, above))
                    faster_below, faster_above = (b, a) if after < 0 else (a, b)
                    found.append(Crossing(title, size, faster_below, faster_above, noisy))
    return found
