"""The dissection of sparse integrals: only the orbital pairs above a threshold are kept, z of them per orbital."""

import negfbench as nb
from negfbench.toolkit import Sigma

EXACT = 1e-12
# The error of Σ is about the threshold on a hydrogen chain. Long-range integrals add up to more.
ERROR_PER_THRESHOLD = 50


def factory(interaction: nb.General | nb.Symmetric, threshold: float = 0.0) -> Sigma:
    from . import density, general

    module = general if isinstance(interaction, nb.General) else density
    kept = module.kept_pairs(interaction, threshold)
    if module.pays(interaction, kept):
        sigma: Sigma = module.prepare(interaction, kept)
        return sigma
    dense = nb.self_energy(interaction, "gemm")
    dense.note = f"it would keep {kept.mean():.0%} of the pairs, which saves nothing, so gemm does the work"
    return dense


def tolerance_at(threshold: float) -> float:
    if not 0 <= threshold < 1:
        raise nb.InputError(f"threshold must be at least 0 and below 1, got {threshold:g}")
    return EXACT + ERROR_PER_THRESHOLD * threshold


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [
        nb.Kernel(
            name="sparse",
            summary="only the orbital pairs above a threshold; exact at 0",
            factory=factory,
            kinds=("symmetric", "general"),
            options={"threshold": 0.0},
            tolerance_at=tolerance_at,
            settings=[{"threshold": threshold} for threshold in (1e-2, 1e-3, 1e-4, 1e-5)],
        )
    ]
