"""The correlator of a general interaction, of which a quarter is kept: 4 N⁴ bytes, and 49 to 73 N⁵ flops.

C̃_(np),(jr) is the same for (pn),(rj), and anti-Hermitian, so any of its four indices can be brought to the front. Only
the entries in which n is the largest are kept: for each n, a cube [p, r, j] of side n + 1. Cubes are independent, so
ranks share them and exchange only the N × N result. Each is small enough to stay in cache.

With v_abdc = V_(ab),(cd), each product below takes a tensor's first index and puts the new one last.

Source:  t_nprj = Σ X_na X_pb v_abdc Y_dr Y_cj, less the same with Y† for X and X† for Y. Then 2 t_nprj − t_npjr.
Trace:   Each entry gives Tr₂(Ṽ C̃) four terms, one for each index that is left open. They are the derivatives of
         Σ Ṽ C̃* by the four u in Ṽ. So v is taken forward to the frame and C̃* backward, and they meet at each stage.
"""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import Array, Team, dagger, jit

from .first_index import FirstIndex

# v is read once for a block of cubes.
BLOCKS = 4
# Gives the stepper's error estimate the norm of the whole source.
SCALE = 2**0.5


class QuarterCorrelator:
    def __init__(self, interaction: nb.General, team: Team) -> None:
        n = interaction.size
        self.size = n
        self.first_index = FirstIndex(interaction)
        # Each cube fills whole rows of the stored array.
        self.first_rows = np.cumsum([0, *(-(-(side**3) // n**2) for side in range(1, n + 1))])
        self.cubes = _fair_share(n, team)
        self.rows = slice(int(self.first_rows[self.cubes.start]), int(self.first_rows[self.cubes.stop]))
        self.shape: tuple[int, ...] = (self.rows.stop - self.rows.start, 2 * n**2)
        self.block = -(-n // BLOCKS)
        self._packed = np.empty((2 * min(self.block, len(self.cubes)), 2, self.first_index.length))
        self._buffers = np.empty((4, n**3), complex)

    def _cube(self, slab: Array, n: int) -> Array:
        start = (self.first_rows[n] - self.rows.start) * self.size**2
        return slab.reshape(-1).view(complex)[start : start + (n + 1) ** 3].reshape((n + 1,) * 3)

    def _blocks(self, length: int) -> Iterator[range]:
        return (self.cubes[first : first + length] for first in range(0, len(self.cubes), length))

    def _second_and_third(self, first: Array, left: Array, right: Array, out: Array) -> tuple[Array, Array]:
        """[d, c, p] and [c, p, r], for the columns r of `right`, and as many p of the real form `left`."""
        n, side = right.shape
        second = self._buffers[0, : n * n * side].reshape(n * n, side)
        np.matmul(first.T, left[:, : 2 * side], out=second.view(float))
        return second, np.matmul(second.reshape(n, -1).T, right, out=out[: n * side * side].reshape(-1, side))

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        size, X_adjoint, Y_adjoint = self.size, np.ascontiguousarray(dagger(X)), dagger(Y)
        X_form, Y_adjoint_form = _real_form(X.T), _real_form(Y.conj())
        unpacked = self.first_index.unpacked
        thirds, last = self._buffers[1:3].reshape(-1), SCALE * coupling * np.concatenate([Y, -X_adjoint])
        for block in self._blocks(self.block):
            firsts = self.first_index.forward(np.concatenate([X[block], Y_adjoint[block]]), self._packed)
            for place, n in enumerate(block):
                side = n + 1
                self._second_and_third(unpacked(firsts[place]), X_form, Y[:, :side], thirds)
                others = thirds[size * side * side :]
                self._second_and_third(
                    unpacked(firsts[len(block) + place]), Y_adjoint_form, X_adjoint[:, :side], others
                )
                direct = self._buffers[3, : side**3].reshape(side * side, side)
                np.matmul(thirds[: 2 * size * side * side].reshape(2 * size, -1).T, last[:, :side], out=direct)
                _with_exchange(direct.reshape((side,) * 3), self._cube(out, n))

    def contract(self, slab: Array, u: Array) -> Array:
        size, u_adjoint = self.size, dagger(u)
        bra_form, ket_form = _real_form(u.conj()), _real_form(u)
        kets, bras = np.zeros((2, size, size), complex)
        for block in self._blocks(2 * self.block):
            firsts = self.first_index.forward(u_adjoint[block], self._packed)
            for packed, n in zip(firsts, block, strict=True):
                first, side, own = self.first_index.unpacked(packed), n + 1, u[:, : n + 1]
                second, third = self._second_and_third(first, bra_form, own, self._buffers[1])
                cube = self._cube(slab, n).reshape(-1, side)
                kets[:, :side] += third.reshape(size, -1) @ cube
                back = np.matmul(own, cube.T, out=third.reshape(size, -1)).reshape(-1, side)
                kets[:, :side] += second.reshape(size, -1) @ back
                back = np.matmul(own, back.T, out=second.reshape(size, -1)).reshape(-1, side).view(float)
                parts = (first @ back).view(complex)
                bras[:, :side] += parts[:size] + 1j * parts[size:]
                # Transposed, the real form of u applies its conjugate.
                self.first_index.fold(np.matmul(ket_form[:, : 2 * side], back.T, out=first), packed)
            bras[:, block] += self.first_index.meet(firsts)
        return (kets.conj() - bras) @ u_adjoint / SCALE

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
            # This undoes the exchange, which the packing adds again.
            _with_exchange(SCALE * (2 * cube + cube.swapaxes(1, 2)) / 3, target)
        return kept


def _fair_share(size: int, team: Team) -> range:
    """At least one cube for each rank, and about the same work."""
    side = np.arange(1, size + 1) / size
    work = np.cumsum(16 + 40 * side + 40 * side**2 + 24 * side**3)
    edges = [0]
    for rank in range(1, team.size):
        even = int(np.abs(work - work[-1] * rank / team.size).argmin()) + 1
        edges.append(min(max(even, edges[-1] + 1), size - team.size + rank))
    return range(edges[team.rank], [*edges, size][team.rank + 1])


def _real_form(matrix: Array) -> Array:
    """[(real or imaginary, b), (p, real or imaginary)]: it applies `matrix` to a tensor that is held in parts."""
    return np.ascontiguousarray(np.concatenate([matrix, 1j * matrix])).view(float)


@jit()
def _with_exchange(direct: Array, out: Array) -> None:
    """The conjugate of 2 t − t^(r↔j). An entry with k indices equal to n occurs k times in its cube, and gets 1 / k."""
    n = len(direct) - 1
    for p in range(n + 1):
        for r in range(n + 1):
            count = 1 + (p == n) + (r == n)
            weight = 1 / count
            for j in range(n + 1):
                if j == n:
                    weight = 1 / (count + 1)
                entry = direct[p, r, j] + direct[p, r, j] - direct[p, j, r]
                out[p, r, j] = complex(weight * entry.real, -weight * entry.imag)
