"""The self-energy in asv's history."""

from collections.abc import Sequence

from .declared_series import sigma_series
from .series import SteadyTime
from .steady import track


def steady_times(
    kernels: Sequence[str], interactions: Sequence[str], sizes: Sequence[int]
) -> dict[tuple[str, str, int], SteadyTime]:
    """Time seeded batches of Σ for asv's `setup_cache`, in turns with the nearest commit that has a time.

    `kernels` are names, `interactions` are families such as "general" or the names of cases, and `sizes` are N_b. The
    result has an entry for each (kernel, interaction, size), with the methods `seconds`, `relative`, `error` and
    `peak_bytes`.

    >>> from negfbench.tracking import steady_times
    >>> times = steady_times(["einsum"], ["general"], [4])
    >>> times["einsum", "general", 4].error() < 1e-12
    True
    """
    return track(sigma_series(kernels, interactions, sizes, with_memory=True))
