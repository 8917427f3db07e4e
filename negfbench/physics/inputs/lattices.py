"""Where the sites of a case file's lattice lie, and how its hoppings feel a vector potential."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ...model.validation import Array


class Geometry(NamedTuple):
    """The unit of length is the distance between nearest neighbours."""

    vectors: list[list[float]]
    """The step from a cell to the next along each axis."""
    basis: list[list[float]]
    """The sites within a cell."""
    fewest_periodic: int = 3
    """The fewest cells around a closed axis at which two sites still share only one bond."""

    def places(self, sides: list[int]) -> Array:
        """Return the position of each site, as [site, axis]."""
        cells = np.indices(sides).reshape(len(sides), -1).T @ self.vectors
        return (cells[:, None] + self.basis).reshape(-1, len(sides))

    def separations(self, sides: list[int], periodic: bool) -> Array:
        """Return r_i − r_j as [i, j, axis]. On a periodic lattice it is that to the nearest image."""
        size, rank = len(self.basis), len(sides)
        *cells, sites = np.indices((*sides, size)).reshape(rank + 1, -1)
        # Each difference of two cells is worked out once.
        steps = np.moveaxis(np.indices([2 * side - 1 for side in sides]), 0, -1) - np.subtract(sides, 1)
        turns = np.array(list(product([0, -1, 1] if periodic else [0], repeat=rank))) * sides
        within = np.subtract(np.array(self.basis)[:, None], self.basis)
        images = ((steps[..., None, :] + turns) @ self.vectors)[..., None, None, :, :] + within[:, :, None]
        nearest = np.square(images).sum(axis=-1).argmin(axis=-1)
        table = np.take_along_axis(images, nearest[..., None, None], axis=-2)[..., 0, :]
        differences = (axis[:, None] - axis + side - 1 for axis, side in zip(cells, sides, strict=True))
        return table[(*differences, sites[:, None], sites)]


CHAIN = Geometry([[1.0]], [[0.0]])
GEOMETRIES = {
    "chain": CHAIN,
    "ring": CHAIN,
    "square": Geometry([[1.0, 0.0], [0.0, 1.0]], [[0.0, 0.0]]),
    "honeycomb": Geometry([[1.5, 3**0.5 / 2], [1.5, -(3**0.5) / 2]], [[0.0, 0.0], [1.0, 0.0]], fewest_periodic=2),
}


@dataclass(frozen=True)
class Bonds:
    """The hoppings h_ij of a lattice, each with its d = r_i − r_j. A vector potential turns them by exp(i A · d)."""

    sites: int
    spins: int
    """How often the basis has each site: twice in spin orbitals, and otherwise once."""
    rows: Array
    columns: Array
    hoppings: Array
    separations: Array

    @classmethod
    def of(cls, h: Array, separations: Array, spins: int) -> Self:
        rows, columns = np.nonzero(h - np.diag(h.diagonal()))
        ends = (np.concatenate([end + spin * len(h) for spin in range(spins)]) for end in (rows, columns))
        hoppings, steps = np.tile(h[rows, columns], spins), np.tile(separations[rows, columns], (spins, 1))
        return cls(len(h), spins, next(ends), next(ends), hoppings, steps)

    @property
    def axes(self) -> int:
        return self.separations.shape[1]

    def drive(self, A: Array) -> Array:
        """Return what the vector potential adds to h."""
        added = np.zeros((self.spins * self.sites,) * 2, complex)
        added[self.rows, self.columns] = self.hoppings * np.expm1(1j * self.separations @ A)
        return added

    def current(self, rho: Array, A: Array) -> Array:
        """Return the current of particles per site, of both spins: j = −⟨∂H/∂A⟩ / sites."""
        terms = self.hoppings * np.exp(1j * self.separations @ A) * rho[self.columns, self.rows]
        return 2 / self.spins * terms.imag @ self.separations / self.sites
