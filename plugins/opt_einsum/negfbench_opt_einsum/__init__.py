"""Contraction paths found by opt_einsum. `print(sigma.implementation)` shows them."""

import negfbench as nb
from negfbench.toolkit import Sigma


def factory(interaction: nb.Interaction) -> Sigma:
    from .planned import PlannedSigma

    return PlannedSigma(interaction)


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    return {"diagonal": 18 * n**2, "symmetric": 8 * n**4, "general": 32 * n**5}[interaction.kind]


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    summary = "paths found by opt_einsum, planned once"
    return [nb.Kernel(name="opt_einsum", summary=summary, factory=factory, flops=flops)]
