"""The tuned kernel. One module per interaction kind holds the derivation and the flop count."""

from importlib import import_module

import numpy as np

import negfbench as nb
from negfbench.toolkit import Sigma

LARGEST_TINY = {"diagonal": 0, "symmetric": 2, "general": 3}


def factory(interaction: nb.Interaction) -> Sigma:
    module = "tiny" if interaction.size <= LARGEST_TINY[interaction.kind] else interaction.kind
    sigma: Sigma = import_module(f".{module}", __name__).prepare(interaction, flops(interaction))
    # An empty stack compiles the code, or loads it from the cache.
    sigma(*np.empty((2, 0, interaction.size, interaction.size), complex))
    return sigma


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    if isinstance(interaction, nb.General):
        return (15 if interaction.eightfold else 28 if np.iscomplexobj(interaction.v) else 20) * n**5
    return 4 * n**4 if isinstance(interaction, nb.Symmetric) else 14 * n**2


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [nb.Kernel(name="gemm", summary="the tuned kernel: fewest flops, in SIMD", factory=factory, flops=flops)]
