"""The state is a unitary u, with occupied (o) and virtual (v) columns, and amplitudes T. In the orbitals u,

    ρ_vv = Tr₂(T̃ T†),      ρ_oo = 1 − Tr₂(T† T̃),      ρ_vo = 0,      s = ρ_oo^¼,      C = T (s ⊗ s).

C is the vvoo block of the correlator g, and `forces.py` gives R and M = Tr₂[W, g]_vo from it. The motion is
Hamiltonian, with the energy E = tr[(h + F) ρ] + λ tr(W g):

    i dT/dt = (F_vv ⊗ 1 + 1 ⊗ F_vv) T − T (G ⊗ 1 + 1 ⊗ G) + λ R (s ⊗ s),      G = F_oo + λ S(K + K†),
    i du/dt = u (X + X†),      X = F_vo + λ Y,      Y ρ_oo − ρ_vv Y = M,      K = Tr₂[R̃† T (1 ⊗ s)].

S is the derivative of the fourth root: in the eigenbasis of s, it divides entry ij by (s_i + s_j)(s_i² + s_j²).

ρ and tr(W g) follow from u and T. They are stepped too, but only to be interpolated between the steps. With
dρ/dt = −i[F, ρ] + λ D, the conservation of energy gives d tr(W g)/dt = −2 tr(F D).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, dagger

from .amplitudes import both_on, by_first, by_last, mirrored, on_both, on_first, on_last, spin_summed
from .forces import DIAGRAMS
from .integrals import integrals_of

# Y is singular where an occupied and a virtual orbital are equally filled.
SMALLEST_DIFFERENCE = 0.02
# The highest pair energies limit the step of a molecule. With six past points it is twice as long as with eight.
POINTS = 6


class Parts(NamedTuple):
    """Views of the stepper's y, or of its rate."""

    rho: Array
    energy: Array
    """tr(W g), in the system's own unit."""
    u: Array
    T: Array


class Motion:
    def __init__(self, problem: nb.Problem) -> None:
        self.problem, self.size, self.filled = problem, problem.system.size, round(np.trace(problem.rho0).real)
        self.integrals = integrals_of(problem.system.interaction, self.filled)
        self.forces = DIAGRAMS[str(problem.diagram)]
        self.energy_unit = problem.system.energy_scale
        self.stepper = AdaptiveStepper(problem, self.rate, self._start(), shown=self.size**2 + 1, points=POINTS)

    def parts(self, y: Array) -> Parts:
        n, o = self.size, self.filled
        rho, energy, u, T = y[: n * n], y[n * n : n * n + 1], y[n * n + 1 : 2 * n * n + 1], y[2 * n * n + 1 :]
        return Parts(rho.reshape(n, n), energy, u.reshape(n, n), T.reshape(n - o, o, n - o, o))

    def _start(self) -> Array:
        problem, n, o = self.problem, self.size, self.filled
        y = np.zeros(2 * n * n + 1 + (o * (n - o)) ** 2, complex)
        start = self.parts(y)
        if problem.initial:
            u = problem.initial.arrays["orbitals"]
            start.u[:] = u if problem.kick is None else problem.kick @ u
            start.T[:] = problem.initial.arrays["amplitudes"]
        else:
            start.u[:] = np.linalg.eigh(problem.rho0)[1][:, ::-1]
        # This fills in ρ and the energy.
        self.rate(0.0, y)
        return y

    def rate(self, t: float, y: Array, _: None = None) -> Array:
        """It also sets the ρ and the energy in y to those of its u and T."""
        out, o = np.empty_like(y), self.filled
        (rho, energy, u, T), rates = self.parts(y), self.parts(out)
        u_o, u_v, T_conjugate = u[:, :o], u[:, o:], spin_summed(T).conj()
        holes, hole_basis = np.linalg.eigh(np.eye(o) - by_last(T_conjugate).T @ by_last(T))
        particles, particle_basis = np.linalg.eigh(by_first(T) @ by_first(T_conjugate).T)
        _require_apart(holes, particles)
        natural = np.hstack([u_o @ hole_basis, u_v @ particle_basis])
        rho[:] = natural * np.concatenate([holes, particles]) @ dagger(natural)
        roots = holes**0.25
        s = hole_basis * roots @ dagger(hole_basis)

        R, M, two_body_energy = self.forces(self.integrals, u_o, on_both(u_v, both_on(T, s)))
        R, M, energy[0] = on_both(dagger(u_v), R), dagger(u_v) @ M, two_body_energy / self.energy_unit
        K = by_last(spin_summed(R).conj()).T @ by_last(mirrored(on_last(T, s)))
        slopes = (roots[:, None] + roots) * (roots[:, None] ** 2 + roots**2)
        shifted = on_last(T, _divided(K + dagger(K), hole_basis, hole_basis, slopes))
        forced = -1j * (both_on(R, s) - shifted - mirrored(shifted))
        Y = _divided(M, particle_basis, hole_basis, holes - particles[:, None])

        fock, coupling = self.problem.fock(t, rho), self.problem.coupling(t)
        F = dagger(u) @ fock @ u
        free = on_first(-1j * F[o:, o:], T) + on_last(T, 1j * F[:o, :o])
        rates.T[:] = free + mirrored(free) + coupling * forced
        X = F[o:, :o] + coupling * Y
        rates.u[:, :o], rates.u[:, o:] = -1j * u_v @ X, -1j * u_o @ dagger(X)

        half_of_D = np.zeros_like(F)
        half_of_D[:o, :o] = -by_last(T_conjugate).T @ by_last(forced)
        half_of_D[o:, o:] = by_first(forced) @ by_first(T_conjugate).T
        half_of_D[o:, :o] = -1j * M
        half = coupling * u @ half_of_D @ dagger(u) - 1j * fock @ rho
        rates.rho[:] = half + dagger(half)
        rates.energy[0] = -4 * np.vdot(F, half_of_D).real / self.energy_unit
        return out

    def steps(self) -> Iterator[nb.Steps]:
        problem, n = self.problem, self.size
        first = problem.coupling(0.0) * self.energy_unit * self.parts(self.stepper.y).energy[0].real
        for times, values in self.stepper:
            couplings = [problem.coupling(t) for t in times] if problem.ramp else 1.0
            yield nb.Steps(
                rho=values[:, :-1].reshape(-1, n, n),
                correlation_energy=self.energy_unit * values[:, -1].real * couplings,
                state=self.stepper.state,
                initial_correlation_energy=first,
            )


def _divided(matrix: Array, left: Array, right: Array, divisors: Array) -> Array:
    """Entry by entry, in these two bases."""
    return left @ (dagger(left) @ matrix @ right / divisors) @ dagger(right)


def _require_apart(holes: Array, particles: Array) -> None:
    if holes.min(initial=1) - particles.max(initial=0) < SMALLEST_DIFFERENCE:
        error = FloatingPointError(
            f"an occupied and a virtual orbital are almost equally filled ({holes.min():.2f} and "
            f"{particles.max():.2f}), where the equations of pairs are singular"
        )
        error.add_note("the state is too far from one determinant, so end the run earlier or use another propagator")
        raise error
