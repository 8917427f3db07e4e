"""Plan each term once, with the interaction folded in as a constant."""

import numpy as np
import opt_einsum

import negfbench as nb
from negfbench.toolkit import Array

# Paths are planned per matrix where a stack index would keep opt_einsum from using BLAS.
STACKED_LENGTH = 64


def terms(interaction: nb.Interaction) -> list[tuple[str, list[Array]]]:
    """Σ as a sum of contractions. Each takes its constants, then G, G and Ḡ."""
    if isinstance(interaction, nb.Diagonal):
        return [("ij,bij,bij,bji->bij", [np.outer(interaction.U, interaction.U)])]
    if isinstance(interaction, nb.Symmetric):
        V = interaction.V
        return [("ik,jl,ij,kl,lk->ij", [2 * V, V]), ("ik,jl,il,kj,lk->ij", [-V, V])]
    v = interaction.dense()
    return [("irpn,mqsj,nm,pq,sr->ij", [v, 2 * v - v.swapaxes(0, 1)])]


class PlannedSigma:
    def __init__(self, interaction: nb.Interaction) -> None:
        size = interaction.size
        self.stacked = isinstance(interaction, nb.Diagonal)
        shape = (STACKED_LENGTH, size, size) if self.stacked else (size, size)
        self.expressions = [
            opt_einsum.contract_expression(
                subscripts,
                *(constant.astype(complex) for constant in constants),
                *[shape] * 3,
                constants=list(range(len(constants))),
                optimize="optimal",
            )
            for subscripts, constants in terms(interaction)
        ]
        # The first call folds the constants, which must not happen in two threads at once.
        self._evaluate(*np.zeros((2, *((1, size, size) if self.stacked else shape)), complex))

    def _evaluate(self, G: Array, Gbar: Array) -> Array:
        first, *rest = (expression(G, G, Gbar) for expression in self.expressions)
        return sum(rest, first)

    def __call__(self, G: Array, Gbar: Array) -> Array:
        if self.stacked:
            return self._evaluate(G, Gbar)
        return np.array([self._evaluate(*pair) for pair in zip(G, Gbar, strict=True)])

    def __str__(self) -> str:
        return "\n".join(str(expression) for expression in self.expressions)
