"""The paper's loops, compiled. They stand for its C++ side where there is no compiler."""

import numpy as np

import negfbench as nb
from negfbench.toolkit import Sigma


def factory(interaction: nb.Interaction) -> Sigma:
    from .loops import prepare

    return prepare(interaction, flops(interaction))


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    if isinstance(interaction, nb.General):
        return (32 if np.iscomplexobj(interaction.v) else 24) * n**5
    return 4 * n**4 if isinstance(interaction, nb.Symmetric) else 14 * n**2


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [nb.Kernel(name="numba", summary="compiled, well-ordered loops", factory=factory, flops=flops)]
