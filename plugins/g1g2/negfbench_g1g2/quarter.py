"""The correlator of a general interaction, of which a quarter is kept: 4 N⁴ bytes, and 39 to 73 N⁵ flops.

C̃_(np),(jr) is the same for (pn),(rj), and anti-Hermitian, so any of its four indices can be brought to the front. Only
the entries in which n is the largest are kept: for each n, a cube [p, r, j] of side n + 1. Cubes are independent, so
ranks and threads share them and exchange only the N × N result. Each is small enough to stay in cache.

With v_abdc = V_(ab),(cd), the products are these. `cubes.py` has their steps.

Source:  t_nprj = Σ X_na X_pb v_abdc Y_dr Y_cj, less the same with Y† for X and X† for Y. Then 2 t_nprj − t_npjr.
Trace:   Each entry gives Tr₂(Ṽ C̃) four terms, one for each index that is left open. They are the derivatives of
         Σ Ṽ C̃* by the four u in Ṽ. So v is taken forward to the frame and C̃* backward, and they meet at each stage.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Team, dagger, in_threads

from .cubes import Room, derivatives, forms_of, packed, room_for, set_sources

# Gives the stepper's error estimate the norm of the whole source.
SCALE = 2**0.5
# So many parts that the length of a share tells how many threads there are.
SHARES = 10**9


class QuarterCorrelator:
    def __init__(self, interaction: nb.General, team: Team) -> None:
        n = interaction.size
        self.size = n
        self.v = packed(interaction)
        # Each cube fills whole rows of the stored array.
        self.first_rows = np.cumsum([0, *(-(-(side**3) // n**2) for side in range(1, n + 1))])
        self.cubes = _fair_share(n, team)
        self.rows = slice(int(self.first_rows[self.cubes.start]), int(self.first_rows[self.cubes.stop]))
        self.shape: tuple[int, ...] = (self.rows.stop - self.rows.start, 2 * n**2)
        self._rooms: dict[int, Room] = {}
        self._starts = (self.first_rows - self.rows.start) * n**2

    def _in_threads(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        def share(start: int, stop: int) -> Any:
            threads = round(SHARES / (stop - start))
            thread = round(threads * start / SHARES)
            if thread not in self._rooms:
                self._rooms[thread] = room_for(self.v)
            return work(_dealt(self.cubes, threads)[thread], self._starts, self.v, self._rooms[thread], *arguments)

        return in_threads(share, SHARES, 20 * self.size**4 * len(self.cubes))

    def _cube(self, slab: Array, n: int) -> Array:
        start = self._starts[n]
        return slab.reshape(-1).view(complex)[start : start + (n + 1) ** 3].reshape((n + 1,) * 3)

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        X_dagger, factor = dagger(X), SCALE * coupling
        forms = forms_of(X.T, Y.conj(), Y, X_dagger, factor * Y, -factor * X_dagger)
        lefts, rights, lasts = forms[:2], forms[2:4], forms[4:]
        self._in_threads(set_sources, lefts, rights, lasts, out.reshape(-1).view(complex))

    def contract(self, slab: Array, u: Array) -> Array:
        n, forms = self.size, forms_of(u, u.T, u.conj(), dagger(u))
        shares = self._in_threads(derivatives, forms, slab.reshape(-1).view(complex))
        kets, second, first = (sum(parts[1:], parts[0]) for parts in zip(*shares, strict=True))
        first = first.view(complex) if self.v.v.shape[2] > n else first
        kets, second = ((parts[0].view(complex) + 1j * parts[1].view(complex))[:, :n] for parts in (kets, second))
        bras = second + (first[0::2] + 1j * first[1::2])[:, :n]
        return (kets.conj() - bras.T) @ dagger(u) / SCALE

    def pack(self, C: Array) -> Array:
        return self.from_whole(np.multiply(C.transpose(3, 0, 1, 2), 0.5, order="C"))[self.rows]

    def unpack(self, stored: Array) -> Array:
        C = np.zeros((self.size,) * 4, complex)
        for n in range(self.size):
            C[n, : n + 1, : n + 1, : n + 1] = self._cube(stored, n).swapaxes(1, 2).conj() / SCALE
        C = C + C.transpose(1, 0, 3, 2)
        return C - C.transpose(2, 3, 0, 1).conj()

    def from_whole(self, stored: Array) -> Array:
        """From the D[r, n, p, j] of `whole.py`."""
        D, kept = stored.view(complex), np.zeros((self.first_rows[-1], self.shape[1]))
        for n in range(self.size):
            low = slice(n + 1)
            cube = D[low, n, low, low].transpose(1, 0, 2) - D[low, low, low, n].transpose(0, 2, 1).conj()
            target = kept[self.first_rows[n] :].reshape(-1).view(complex)[: cube.size].reshape(cube.shape)
            is_last = np.indices(cube.shape) == n
            target[...] = SCALE * cube.conj() / (1 + is_last.sum(axis=0))
        return kept


@cache
def _dealt(cubes: range, threads: int) -> list[Array]:
    """To the threads back and forth, from the largest down. That is fair however the work grows with the side."""
    turn = np.arange(len(cubes))[::-1] % (2 * threads)
    owners = np.minimum(turn, 2 * threads - 1 - turn)
    return [np.array(cubes)[owners == thread] for thread in range(threads)]


def _work(size: int) -> Array:
    """Of each cube, in N⁴ flops. Those that read v count for more, as memory slows them."""
    side = np.arange(1, size + 1) / size
    return 16 + 34 * side + 44 * side**2 + 32 * side**3


def _fair_share(size: int, team: Team) -> range:
    """At least one cube for each rank, and about the same work."""
    work = np.cumsum(_work(size))
    edges = [0]
    for rank in range(1, team.size):
        even = int(np.abs(work - work[-1] * rank / team.size).argmin()) + 1
        edges.append(min(max(even, edges[-1] + 1), size - team.size + rank))
    return range(edges[team.rank], [*edges, size][team.rank + 1])
