"""Interactions with what seeded ones lack: exact zeros, both signs, and values far from one."""

from collections.abc import Iterator

import numpy as np

from ..model.interactions import Diagonal, General, Interaction, Symmetric
from ..model.samples import sample_interaction

# An absolute cut-off shows at the small scale.
SIZES_AND_SCALES = ((7, 1.0), (4, -1e-7))


def sparse_interactions(kind: str) -> Iterator[Interaction]:
    """A chain in which only neighbours interact, and the second site not at all."""
    for size, scale in SIZES_AND_SCALES:
        sites = np.arange(size)
        neighbours = (np.abs(sites[:, None] - sites) <= 1) & (sites != 1) & (sites != 1)[:, None]
        signs = np.where((sites[:, None] + sites) % 3 == 1, -scale, scale)
        dense = sample_interaction(kind, size)
        if isinstance(dense, Diagonal):
            yield Diagonal(dense.U * (neighbours * signs).diagonal())
        elif isinstance(dense, Symmetric):
            yield Symmetric(dense.V * neighbours * signs)
        else:
            # v_ijkl = (il|jk) is kept where i neighbours l, and j neighbours k.
            yield General(scale * dense.dense() * np.einsum("il,jk->ijkl", neighbours, neighbours), symmetry=4)
