"""The equations of second Born, with V and W = 2V − V^x as two-particle matrices:

    dρ/dt = −i[F, ρ] − J − J†,                    J = λ Tr₂(V C),
    dC/dt = −i[F⊗1 + 1⊗F, C] + λ (T − T†),        T = (ρ̄⊗ρ̄) W (ρ⊗ρ).

In the frame du/dt = −i F u, the correlator C̃ = (u⊗u)† C (u⊗u) has no commutator and only accumulates
T̃ = (X⊗X) W (Y⊗Y), with X = u†ρ̄ and Y = ρu. Its entries are then independent, so each rank keeps a slab of them.

K = −i tr(V C) gives E_corr = λK. It obeys dK/dt = 4 Re tr[F Tr₂(V C)], which serves to interpolate between steps;
at the steps themselves it is computed from C. In spin orbitals, W = V − V^x and E_corr is halved.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, jit

from . import keeps_a_quarter
from .diagonal import DiagonalCorrelator
from .quarter import QuarterCorrelator
from .symmetric import SymmetricCorrelator
from .whole import WholeCorrelator

CORRELATORS = {"diagonal": DiagonalCorrelator, "general": WholeCorrelator}


class Correlator(Protocol):
    """One way to store C̃, as real numbers. Ranks divide its first axis."""

    rows: slice
    shape: tuple[int, ...]

    def source(self, X: Array, Y: Array, coupling: float, out: Array) -> None:
        """The rate of change of this rank's slab."""

    def contract(self, slab: Array, u: Array) -> Array:
        """This rank's share of Tr₂(V C)."""

    def pack(self, C: Array) -> Array:
        """This rank's slab of C[n,p,j,r] = C̃_(np),(jr)."""

    def unpack(self, stored: Array) -> Array:
        """The reverse, on a single rank."""


class Motion:
    """The stepper's y is ρ, u and K, and its integral is C̃."""

    def __init__(self, problem: nb.Problem) -> None:
        self.problem, system, self.size = problem, problem.system, problem.system.size
        interaction, self.scale = system.kernel_interaction, 1.0
        if isinstance(interaction, nb.Symmetric):
            self.correlator: Correlator = SymmetricCorrelator(interaction, problem.team, system.capacity)
        else:
            kind = QuarterCorrelator if keeps_a_quarter(interaction) else CORRELATORS[interaction.kind]
            self.correlator = kind(interaction, problem.team)
            # For spin orbitals, the kernels' interaction has the right W, but gives only two thirds of Tr₂(V C).
            self.scale = 1.5 if system.spin_orbitals else 1.0
        self.rows, self.shape = self.correlator.rows, self.correlator.shape
        self.has_own_threads = isinstance(self.correlator, QuarterCorrelator)

    def _matrices(self, y: Array) -> Array:
        return y[:-1].reshape(2, self.size, self.size)

    def source(self, t: float, y: Array, out: Array) -> None:
        X, Y = _legs(self._matrices(y))
        self.correlator.source(X, Y, self.problem.coupling(t), out)

    def read(self, slab: Array, y: Array) -> Array:
        contracted = self.problem.team.sum(self.correlator.contract(slab, self._matrices(y)[1]))
        return contracted if self.scale == 1 else self.scale * contracted

    def rate(self, t: float, y: Array, contracted: Array) -> Array:
        out = np.empty_like(y)
        fock = np.asarray(self.problem.fock(t, self._matrices(y)[0]), complex)
        _rate(fock, self.problem.coupling(t), contracted, y, out)
        return out

    def steps(self) -> Iterator[nb.Steps]:
        problem, n = self.problem, self.size
        saved = problem.checkpoint
        if saved and isinstance(self.correlator, QuarterCorrelator) and saved["integral"].ndim == 4:
            # A checkpoint of version 1 or 2 may hold the whole correlator.
            problem = replace(problem, checkpoint={**saved, "integral": self.correlator.from_whole(saved["integral"])})
        frame = np.eye(n) if problem.kick is None else problem.kick
        stepper = self.stepper = AdaptiveStepper(
            problem, self.rate, np.concatenate([problem.rho0, frame, 0], None), self
        )
        first = None
        if problem.initial and not saved:
            stepper.slab[:] = self.correlator.pack(1j * problem.initial.arrays["correlator"])
            first = np.trace(self.read(stepper.slab, stepper.y)).imag
        return steps_of(problem, stepper, first)

    def present(self) -> tuple[Array, Array, float]:
        """ρ and Γ = −iC after the last step, and the largest rate of change in either."""
        t, y, slab = self.stepper.t, self.stepper.y, self.stepper.slab
        rho, u = self._matrices(y)
        C, source = rotated(self.correlator.unpack(slab), u), np.zeros(self.shape)
        self.source(t, y, source)
        moved = np.tensordot(self.problem.fock(t, rho), C, 1)
        moved += moved.transpose(1, 0, 3, 2)
        rate = rotated(self.correlator.unpack(source), u) - 1j * (moved + moved.transpose(2, 3, 0, 1).conj())
        rho_rate = self._matrices(self.rate(t, y.copy(), self.read(slab, y)))[0]
        return rho, -1j * C, max(np.abs(rate).max(), np.abs(rho_rate).max())


def steps_of(problem: nb.Problem, stepper: AdaptiveStepper, first: float | None) -> Iterator[nb.Steps]:
    """From a stepper that shows ρ first and K last. `first` is K at t = 0, if that is not zero."""
    n, share = problem.system.size, problem.system.capacity / 2
    first = None if first is None else share * problem.coupling(0.0) * first
    for times, values in stepper:
        rho, energy = values[:, : n * n].reshape(-1, n, n), share * values[:, -1].real
        if problem.ramp is not None:
            energy = energy * [problem.coupling(t) for t in times]
        yield nb.Steps(rho=rho, correlation_energy=energy, state=stepper.state, initial_correlation_energy=first)


def rotated(tensor: Array, u: Array) -> Array:
    """(u⊗u) tensor (u⊗u)†. Each product takes the first index and puts the new one last."""
    for factor in (u, u, u.conj(), u.conj()):
        tensor = np.tensordot(tensor, factor, (0, 1))
    return tensor


# At the paper's sizes, NumPy would spend longer on calls than on arithmetic in these two.
@jit()
def _legs(matrices: Array) -> tuple[Array, Array]:
    Y = matrices[0] @ matrices[1]
    return (matrices[1] - Y).conj().T, Y


@jit()
def _rate(fock: Array, coupling: float, contracted: Array, y: Array, out: Array) -> None:
    n = len(fock)
    matrices, rates = y[:-1].reshape(2, n, n), out[:-1].reshape(2, n, n)
    # A phase of u cancels in C, and u turns more slowly without the mean level.
    generator = -1j * (fock - np.trace(fock).real / n * np.eye(n))
    half = generator @ matrices[0] - coupling * contracted
    rates[0] = half + half.conj().T
    rates[1] = generator @ matrices[1]
    y[-1] = np.trace(contracted).imag
    out[-1] = 4 * np.vdot(fock.ravel(), contracted.ravel()).real
