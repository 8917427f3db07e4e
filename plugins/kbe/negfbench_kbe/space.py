"""The two forms of the equations: one dense matrix, or a small block for each momentum k of a periodic lattice.

Where h, U, the state and the drive repeat from cell to cell, the equations part by k. Only Σ joins them, and for an
on-site U it is local in real space, where FFTs give it in N log N:

    Σ_ab(r) = U_a U_b G_ab(r)² Ḡ_ba(−r),        Σ_HF = U_a ρ_aa(0).

The solver's arrays have k as their first axis, and a dense system is the case of one cell. Ranks share the k.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

import negfbench as nb
from negfbench.toolkit import DEGREE, GAUSS_NODES, Array, Cells, Team, dagger, in_threads

# Complex entries that are transformed at once, so that they stay in the second-level cache.
FFT_ENTRIES = 2**13
# Of the largest entry, as for a dense drive.
HERMITIAN = 1e-8


def wants_momenta(system: nb.System, options: Mapping[str, Any]) -> bool:
    """Tell whether the system itself may be solved for each k."""
    if not isinstance(wanted := options.get("momentum", True), bool):
        raise nb.InputError(f"momentum must be true or false, got {wanted!r}")
    if not (wanted and system.cells and isinstance(system.interaction, nb.Diagonal)):
        return False
    cells = Cells(system.cells)
    return cells.count > 1 and cells.repeats(system.h) and cells.repeats(np.diag(system.interaction.U))


def per_momentum(problem: nb.Problem) -> bool:
    """Tell whether the whole problem repeats, with the drive at every time at which it is read."""
    if not wants_momenta(problem.system, problem.options):
        return False
    assert problem.system.cells
    cells = Cells(problem.system.cells)
    if not all(cells.repeats(matrix) for matrix in (problem.rho0, problem.kick) if matrix is not None):
        return False
    state = problem.initial
    if state and _cells_of(state) != cells and not all(map(cells.repeats, _dense_stack(state, "G"))):
        return False
    if problem.drive is None:
        return True
    times = ((step + node) * problem.dt for step in range(max(problem.steps, DEGREE)) for node in GAUSS_NODES)
    return all(_drive_blocks(problem, cells, t) is not None for t in times)


def _drive_blocks(problem: nb.Problem, cells: Cells, t: float) -> Array | None:
    """Return None unless the drive is a Hermitian matrix that repeats. The dense path then names any fault."""
    assert problem.drive
    matrix = np.asarray(problem.drive(t))
    if matrix.shape != problem.system.h.shape or matrix.dtype.kind not in "biufc":
        return None
    if not cells.repeats(matrix := matrix.astype(np.result_type(matrix, float), copy=False)):
        return None
    blocks = cells.blocks(matrix)
    is_hermitian = np.abs(blocks - dagger(blocks)).max() <= HERMITIAN * max(np.abs(blocks).max(), 1e-6)
    return (blocks + dagger(blocks)) / 2 if is_hermitian else None


def _cells_of(state: nb.State) -> Cells | None:
    """Return the cells of a state that is held as blocks [τ, k, a, b]."""
    return Cells(tuple(state.settings["cells"])) if state.arrays["G"].ndim == 4 else None


def _dense_stack(state: nb.State, name: str) -> Array:
    cells = _cells_of(state)
    return cells.dense(state.arrays[name]) if cells else state.arrays[name]


def _dense_checkpoint(saved: Mapping[str, Array], cells: Cells) -> dict[str, Array]:
    """Return a checkpoint in blocks as one of whole matrices, for a run whose further drive does not repeat."""
    found, size = dict(saved), saved["window"].shape[-1]
    found |= {name: cells.dense(saved[name]) for name in ("window", "lesser", "greater")}
    found |= {name: cells.dense(np.moveaxis(saved[name], 0, -3)) for name in ("corner", "frames", "sigmas", "rates")}
    for name in saved.keys() & {"mixed", "mixed_window"}:
        # Both join τ to the row index, and the history is transposed.
        stacks = saved[name].mT if name == "mixed" else saved[name]
        whole = cells.dense(np.moveaxis(stacks.reshape(*stacks.shape[:-2], -1, size, size), 0, -3))
        whole = whole.reshape(*whole.shape[:-3], -1, whole.shape[-1])
        found[name] = whole.mT if name == "mixed" else whole
    return found


class Lattice:
    """A system as blocks [k, a, b], with what the time step and GF2 ask of a `System`."""

    def __init__(self, system: nb.System) -> None:
        assert system.cells and isinstance(system.interaction, nb.Diagonal)
        self.cells, self.capacity = Cells(system.cells), system.capacity
        self.h = self.cells.blocks(system.h)
        self.size = self.h.shape[-1]
        U = system.interaction.U[: self.size]
        self._on_site, self.couplings = np.diag(U), np.outer(U, U)

    def mean_field(self, rho: Array) -> Array:
        return np.zeros_like(rho) + self._on_site * rho.mean(axis=-3, keepdims=True)

    def sigma(self, G: Array, Gbar: Array, axis: int = -3) -> Array:
        """Return Σ, given the `axis` of k. The forward transform of Ḡ gives its values at −r."""
        cells = self.cells
        reversed_ = cells.to_momenta(Gbar, axis).swapaxes(-1, -2) / cells.count
        return cells.to_momenta(self.couplings * cells.to_places(G, axis) ** 2 * reversed_, axis)


class OneCell:
    """The dense form, whose Σ comes from the chosen kernel."""

    count = 1

    def __init__(self, problem: nb.Problem) -> None:
        from .stepping import partners

        assert problem.sigma
        self._kernel, self._partners = problem.sigma, partners
        if (saved := problem.checkpoint) and problem.system.cells and saved["window"].ndim == 5:
            problem = replace(problem, checkpoint=_dense_checkpoint(saved, Cells(problem.system.cells)))
        self.problem = problem
        self._arguments = np.zeros((2, 0, *problem.rho0.shape), complex)

    def own(self, array: Array) -> Array:
        """Return an array of the time step or of a checkpoint with this rank's k as its first axis."""
        return array[None]

    def whole(self, array: Array) -> Array:
        """Return the inverse of `own`."""
        return array[0]

    stored = whole

    def in_places(self, array: Array) -> Array:
        return array

    def as_steps(self, rho: Array) -> Array:
        return rho

    def thermal(self, name: str) -> Array:
        """Return a stack of the initial state as [k, τ, a, b]."""
        assert self.problem.initial
        return _dense_stack(self.problem.initial, name)[None]

    def mixed_sigma(self, G: Array) -> Array:
        """Return Σ⌈ of G⌈, both as [k, τ, a, b]."""
        return self._kernel(G[0], dagger(G[0, ::-1]))[None]

    def set_sigma(self, row: Array, factors: Array, out: Array) -> None:
        """Set `out` to Σ≶(t_s, t) times the `factors`, from the row of G≶(t_s, t). Both are [k, ≶, s, a, b]."""
        count, shape = 2 * row.shape[2], row.shape[1:]
        if count > self._arguments.shape[1]:
            self._arguments = np.zeros((2, 2 * count, *shape[2:]), complex)
        G, Gbar = self._arguments[:, :count]
        self._partners(row[0], factors, G.reshape(shape), Gbar.reshape(shape))
        out[0] = self._kernel(G, Gbar).reshape(shape)


@dataclass(frozen=True, kw_only=True)
class _ProblemInBlocks(nb.Problem):
    h_at: Callable[[float], Array]

    def h(self, t: float) -> Array:
        return self.h_at(t)


class Momenta:
    """The form with a block for each k. Its methods mean what those of `OneCell` do, and `problem` is in blocks."""

    def __init__(self, problem: nb.Problem) -> None:
        lattice = self.lattice = Lattice(problem.system)
        cells = self.cells = lattice.cells
        self.team, self._share = problem.team, problem.team.share(cells.count)
        self.count = self._share.stop - self._share.start

        # The first steps are repeated until they settle, and each later one is taken twice.
        @lru_cache(maxsize=2 * DEGREE)
        def h_at(t: float) -> Array:
            if problem.drive is None:
                return lattice.h
            if (blocks := _drive_blocks(problem, cells, t)) is None:
                raise nb.InputError(f"drive({t:g}) no longer repeats from cell to cell; give kbe:momentum=false")
            return lattice.h + blocks

        kick = None if problem.kick is None else cells.blocks(problem.kick)
        rho0 = cells.blocks(problem.rho0)
        in_blocks: dict[str, Any] = {"system": lattice, "rho0": (rho0 + dagger(rho0)) / 2, "kick": kick, "h_at": h_at}
        self.problem: nb.Problem = _ProblemInBlocks(**vars(replace(problem, sigma=None)) | in_blocks)

    def own(self, array: Array) -> Array:
        return array[self._share]

    def whole(self, array: Array) -> Array:
        return np.concatenate(self.team.everyone(array))

    def stored(self, array: Array) -> Array:
        """Return the whole array on rank 0, and an empty one on the others."""
        return self.team.concatenate(array)

    def in_places(self, array: Array) -> Array:
        return self.cells.to_places(self.whole(array))

    def as_steps(self, rho: Array) -> Array:
        return self.cells.dense(rho)

    def thermal(self, name: str) -> Array:
        state = self.problem.initial
        assert state
        stack = state.arrays[name] if _cells_of(state) == self.cells else self.cells.blocks(_dense_stack(state, name))
        return np.ascontiguousarray(self.own(stack.swapaxes(0, 1)))

    def mixed_sigma(self, G: Array) -> Array:
        both = _by_times(self.team, np.stack([G, dagger(G[:, ::-1])], axis=1))
        return _by_momenta(self.team, self.lattice.sigma(both[:, 0], both[:, 1], axis=0))

    def set_sigma(self, row: Array, factors: Array, out: Array) -> None:
        if self.team.size == 1:
            return self._set_sigma(row, factors, out)
        row = _by_times(self.team, row)
        self._set_sigma(row, factors[self.team.share(len(factors))], row)
        out[:] = _by_momenta(self.team, row)

    def _set_sigma(self, row: Array, factors: Array, out: Array) -> None:
        """Ḡ≷_ba(−r) = −G≷_ab(r)*, so one transform of the row gives both arguments."""
        weights = -factors[:, None, None] * self.lattice.couplings
        piece = max(4, FFT_ENTRIES // (2 * self.cells.count * self.lattice.size**2))

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, piece):
                times = slice(first, min(stop, first + piece))
                G = self.cells.to_places(np.ascontiguousarray(row[:, :, times]))
                out[:, :, times] = self.cells.to_momenta(G * G * (weights[times] * G[:, ::-1].conj()))

        in_threads(work, len(factors), 100 * row.size)


def _by_times(team: Team, array: Array) -> Array:
    """Turn this rank's k at all times into all k at its share of the times, which are the third axis from the end."""
    return np.concatenate(team.exchange(array, axis=-3))


def _by_momenta(team: Team, array: Array) -> Array:
    """Return the inverse of `_by_times`."""
    return np.concatenate(team.exchange(array, axis=0), axis=-3)


Space = OneCell | Momenta
