"""GW, the T-matrix and the dynamically screened ladder (DSL), as lists of terms.

With the swap P of the two particles, and S(Z) = Z + PZP − h.c., every equation has the form

    i dg/dt = S(F₁ g + λ (½ − ρ₁) B),        B = the sum of the diagram's terms.

In spin orbitals, g is the correlator c. A closed shell has c = g − gP P_spin, or only g where there is no exchange,
so that g is the correlator of two opposite spins. ring(a, b) stands for Tr₃[(aV + bVP)₁₃ g₂₃].
"""

from collections.abc import Callable
from typing import NamedTuple

from negfbench.toolkit import Array

from .vertices import Vertex


class Moment(NamedTuple):
    vertex: Vertex
    rho: Array
    g: Array
    """As [i,j,k,l] = g_(ij),(kl)."""
    spins: int
    """2 for a closed shell, and 1 in spin orbitals."""


def direct_source(at: Moment, B: Array) -> None:
    """V ρ₁ρ₂, since ρ̄₁ρ̄₂ V ρ₁ρ₂ − h.c. = (1 − ρ₁ − ρ₂) V ρ₁ρ₂ − h.c."""
    B += at.vertex.on_product(at.rho)


def source(at: Moment, B: Array) -> None:
    """V ρ₁ρ₂ (1 − P). Opposite spins have no exchange."""
    direct = at.vertex.on_product(at.rho)
    B += direct
    if at.spins == 1:
        B -= swapped(direct)


def ladder(at: Moment, B: Array) -> None:
    """V g."""
    B += at.vertex.on(at.g)


def screening(at: Moment, B: Array) -> None:
    """The ring of V alone, once for each spin."""
    B += at.vertex.ring(at.spins, 0, at.g)


def polarisation(at: Moment, B: Array) -> None:
    """The ring of V (1 − P), times 1 − P. In a closed shell, it has a density and a spin channel."""
    if at.spins == 1:
        ring = at.vertex.ring(1, -1, at.g)
        B += ring
        B -= swapped(ring)
        return
    B += at.vertex.ring(1, -0.5, at.g, 2, -1)
    half_spin = at.vertex.ring(0, 0.5, at.g, 0, 1)
    B -= half_spin
    half_spin *= 2
    B -= swapped(half_spin)


def swapped(tensor: Array) -> Array:
    """Times P."""
    return tensor.swapaxes(2, 3)


class Diagram(NamedTuple):
    terms: tuple[Callable[[Moment, Array], None], ...]
    has_exchange: bool = True

    def spin_sum(self, spins: int) -> tuple[int, int]:
        """The a and b with Γ = a g + b gP, where Γ is c summed over the spin of the second particle."""
        return spins, -1 if spins == 2 and self.has_exchange else 0


DIAGRAMS = {
    "second-born": Diagram((source,)),
    "gw": Diagram((direct_source, screening), has_exchange=False),
    "t-matrix": Diagram((source, ladder)),
    "dsl": Diagram((source, ladder, polarisation)),
}
