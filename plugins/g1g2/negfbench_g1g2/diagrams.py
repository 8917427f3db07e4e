"""GW, the T-matrix and the dynamically screened ladder (DSL), as lists of terms.

With the swap P of the two particles, and S(Z) = Z + PZP − h.c., every equation has the form

    i dg/dt = S(F₁ g + λ (½ − ρ₁) B),        B = the sum of the diagram's terms, of which the first sets it.

In spin orbitals, g is the correlator c. A closed shell has c = g − gP P_spin, or only g where there is no exchange,
so that g is the correlator of two opposite spins. The ring of V is Tr₃(V₁₃ g₂₃).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from negfbench.toolkit import Array, jit

from .channels import in_pass
from .vertices import PLAIN, Mix, Vertex


class Moment(NamedTuple):
    vertex: Vertex
    rho: Array
    g: Array
    """As [i,j,k,l] = g_(ij),(kl)."""
    spins: int
    """2 for a closed shell, and 1 in spin orbitals."""


def direct_source(at: Moment, B: Array) -> None:
    """B = V ρ₁ρ₂, since ρ̄₁ρ̄₂ V ρ₁ρ₂ − h.c. = (1 − ρ₁ − ρ₂) V ρ₁ρ₂ − h.c."""
    at.vertex.on_product(at.rho, B)


def source_and_ladder(at: Moment, B: Array) -> None:
    """B = V [ρ₁ρ₂ (1 − P) + g]. Opposite spins have no exchange."""
    in_pass(_with_product, len(B), B, at.g, at.rho, at.spins == 1, B)
    at.vertex.ladder(B)


def screening(at: Moment, B: Array) -> None:
    """Adds the ring of V alone, once for each spin."""
    at.vertex.add_ring(PLAIN, at.g, PLAIN, Mix(float(at.spins)), B)


def polarisation(at: Moment, B: Array) -> None:
    """Adds the ring of V (1 − P), times 1 − P. In a closed shell, it has a density and a spin channel."""
    if at.spins == 1:
        at.vertex.add_ring(Mix(1.0, -1.0), at.g, PLAIN, Mix(1.0, -1.0), B)
        return
    at.vertex.add_ring(Mix(1.0, -0.5), at.g, Mix(2.0, -1.0), PLAIN, B)
    at.vertex.add_ring(Mix(0.0, 0.5), at.g, Mix(0.0, 1.0), Mix(-1.0, -2.0), B)


@jit()
def _with_product(start: int, stop: int, g: Array, rho: Array, has_exchange: bool, out: Array) -> None:
    for row, j, k in np.ndindex(stop - start, len(g), len(g)):
        i = start + row
        direct, crossed = rho[i, k], rho[j, k]
        for l in range(len(g)):
            out[i, j, k, l] = g[i, j, k, l] + direct * rho[j, l]
        if has_exchange:
            for l in range(len(g)):
                out[i, j, k, l] -= crossed * rho[i, l]


class Diagram(NamedTuple):
    terms: tuple[Callable[[Moment, Array], None], ...]
    has_exchange: bool = True

    def spin_sum(self, spins: int) -> Mix:
        """The a and b with Γ = a g + b gP, where Γ is c summed over the spin of the second particle."""
        return Mix(float(spins), -1.0 if spins == 2 and self.has_exchange else 0.0)


DIAGRAMS = {
    "gw": Diagram((direct_source, screening), has_exchange=False),
    "t-matrix": Diagram((source_and_ladder,)),
    "dsl": Diagram((source_and_ladder, polarisation)),
}
