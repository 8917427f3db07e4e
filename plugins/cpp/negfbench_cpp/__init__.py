"""The paper's loops in C++. They are compiled on first use, so installing needs no compiler."""

from pathlib import Path

import numpy as np

import negfbench as nb
from negfbench.toolkit import native_kernel


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    if isinstance(interaction, nb.General):
        return (32 if np.iscomplexobj(interaction.v) else 24) * n**5
    return 4 * n**4 if isinstance(interaction, nb.Symmetric) else 14 * n**2


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    source, kinds = Path(__file__).with_name("loops.cpp"), ("diagonal", "symmetric", "general")
    return [native_kernel(source, name="cpp", summary="well-ordered loops in C++", kinds=kinds, flops=flops)]
