"""The tuned kernel. One module per interaction kind holds the derivation and the flop count."""

from importlib import import_module

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Sigma

# With one matrix to a lane: the largest basis for any stack but the shortest, and for a stack that fills its lanes.
LARGEST_IN_LANES = {"diagonal": (0, 0), "symmetric": (3, 18), "general": (5, 8), "eightfold": (5, 20)}
# Up to this basis, the padding of the general kernel costs more than its tiles gain.
LARGEST_TINY = 5
FILLED = 0.85
SHORTEST_IN_LANES = 4
# By the lanes of a register: the largest eight-fold basis with a w. With AVX-512 a w is quicker beyond that too, but
# there its memory counts for more.
LARGEST_WITH_W = {4: 23, 8: 90}
TOLERANCES = {"double": 1e-12, "single": 1e-5}


def factory(interaction: nb.Interaction, precision: str = "double") -> Sigma:
    if precision == "double":
        return _in_double(interaction)
    if not isinstance(interaction, nb.General):
        raise nb.Unsupported("single precision is for general interactions")
    return _prepared("general", interaction, np.float32)


def tolerance_at(precision: str) -> float:
    if precision not in TOLERANCES:
        raise nb.InputError(f"precision must be double or single, got {precision!r}")
    return TOLERANCES[precision]


def _in_double(interaction: nb.Interaction) -> Sigma:
    from negfbench.toolkit.simd import LANES, padded

    always, if_filled = LARGEST_IN_LANES["eightfold" if getattr(interaction, "eightfold", False) else interaction.kind]
    if interaction.size > if_filled:
        return _prepared(interaction.kind, interaction)
    in_lanes = _prepared(f"{interaction.kind}_lanes", interaction)
    is_tiny = interaction.kind == "general" and interaction.size <= LARGEST_TINY
    in_turn = _prepared("general_tiny" if is_tiny else interaction.kind, interaction)
    filled = 0 if interaction.size <= always else FILLED
    # In turn, a real G takes two fifths of the flops, which pays once its rows fill their registers well.
    looks_for_real = interaction.kind == "general" and interaction.size >= LANES + 4
    looks_for_real = looks_for_real and not np.iscomplexobj(interaction.dense())

    def sigma(G: Array, Gbar: Array) -> Array:
        if len(G) < SHORTEST_IN_LANES or len(G) < filled * padded(len(G)):
            return in_turn(G, Gbar)
        if looks_for_real and not (G.item(-1).imag or G.imag.any() or Gbar.imag.any()):
            return in_turn(G, Gbar)
        return in_lanes(G, Gbar)

    return sigma


def _prepared(module: str, interaction: nb.Interaction, *number: type) -> Sigma:
    sigma: Sigma = import_module(f".{module}", __name__).prepare(interaction, flops(interaction), *number)
    # An empty stack compiles the code, or loads it from the cache.
    sigma(*np.empty((2, 0, interaction.size, interaction.size), complex))
    return sigma


def needs_no_w(interaction: nb.General) -> bool:
    """Whether step 4 of general.py reads v in place of w."""
    from negfbench.toolkit.simd import LANES

    return interaction.eightfold and interaction.size > LARGEST_WITH_W[LANES]


def flops(interaction: nb.Interaction) -> float:
    n = interaction.size
    if isinstance(interaction, nb.General):
        if interaction.eightfold:
            return (13 if needs_no_w(interaction) else 15) * n**5
        return (28 if np.iscomplexobj(interaction.v) else 20) * n**5
    return 4 * n**4 if isinstance(interaction, nb.Symmetric) else 14 * n**2


@nb.hookimpl
def negfbench_self_energy_kernels() -> list[nb.Kernel]:
    return [
        nb.Kernel(
            name="gemm",
            summary="the tuned kernel: few flops, in SIMD",
            factory=factory,
            flops=flops,
            options={"precision": "double"},
            tolerance_at=tolerance_at,
            settings=[{"precision": "single"}],
        )
    ]
