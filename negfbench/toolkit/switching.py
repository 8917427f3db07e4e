"""The shape in which correlations are switched on."""

import math


def smooth_step(x: float) -> float:
    """x − sin(2πx) / 2π from 0 to 1, and 1 after that. Its first two derivatives vanish at both ends.

    >>> from negfbench.toolkit import smooth_step
    >>> [round(smooth_step(x), 3) for x in (0, 0.25, 0.5, 2)]
    [0.0, 0.091, 0.5, 1.0]
    """
    return 1.0 if x >= 1 else x - math.sin(2 * math.pi * x) / (2 * math.pi)
