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
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, Array, jit

from .amplitudes import mirrored, on_first, on_last, over_the_first_three, over_the_last_three, spin_summed
from .forces import dsl, second_born
from .integrals import integrals_of
from .matrices import LARGE, add, adjoint, adjoint_product, inner, overlap, product, transposed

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
        self.integrals = integrals_of(problem.system.interaction)
        self.is_dsl = problem.diagram == "dsl"
        n, o = self.size, self.filled
        # Large products call back into Python. On the main thread, numba would turn Ctrl-C there into another error.
        self._aside = ThreadPoolExecutor(1) if 4 * n**3 * o * (n + o**2) >= LARGE else None
        self.energy_unit = problem.system.energy_scale
        self.stepper = AdaptiveStepper(
            problem, self.rate, self._start(), shown=self.size**2 + 1, points=POINTS, has_own_threads=True
        )

    def parts(self, y: Array) -> Parts:
        return Parts(*_parts.py_func(y, self.size, self.filled))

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
        n, o, unit, out = self.size, self.filled, self.energy_unit, np.zeros(len(y), complex)
        arguments: tuple[Any, ...] = (*self.integrals, self.is_dsl, y, o, unit, out)
        if self._aside:
            fewest, most = self._aside.submit(_set_correlations, *arguments).result()
        else:
            fewest, most = _set_correlations(*arguments)
        if fewest - most < SMALLEST_DIFFERENCE:
            raise _singular(fewest, most)
        fock = np.ascontiguousarray(self.problem.fock(t, y[: n * n].reshape(n, n)), complex)
        _add_mean_field(fock, self.problem.coupling(t), y, o, unit, out)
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


@inner
def _parts(y: Array, n: int, o: int) -> tuple[Array, Array, Array, Array]:
    rho, energy, u, T = y[: n * n], y[n * n : n * n + 1], y[n * n + 1 : 2 * n * n + 1], y[2 * n * n + 1 :]
    return rho.reshape(n, n), energy, u.reshape(n, n), T.reshape(n - o, o, n - o, o)


@jit()
def _set_correlations(
    V: Array, even: Array, odd: Array, is_dsl: bool, y: Array, o: int, energy_unit: float, out: Array
) -> tuple[float, float]:
    """Set ρ and the energy in y, and put what λ multiplies into `out`, which is zero.

    Return the least occupation among o, and the most among v.
    """
    n = V.shape[1]
    (rho, energy, u, T), (D, _, u_rate, T_rate) = _parts(y, n, o), _parts(out, n, o)
    T_tilde, bra = spin_summed(T), adjoint(u)
    emptied, of_particles = over_the_first_three(T_tilde, T), over_the_last_three(T, T_tilde)
    (holes, hole_basis), (particles, particle_basis) = _diagonalised(emptied), _diagonalised(of_particles)
    rooted, slopes, gaps = np.empty_like(hole_basis), np.empty((o, o)), np.empty((n - o, o))
    roots, lifted = np.empty(o), np.zeros((n - o, o), np.complex128)
    for i in range(o):
        holes[i] = 1 - holes[i]
        roots[i] = np.sqrt(np.sqrt(holes[i]))
    for i in range(o):
        for j in range(o):
            rooted[j, i] = hole_basis[j, i] * roots[i]
            slopes[i, j] = (roots[i] + roots[j]) * (roots[i] ** 2 + roots[j] ** 2)
        for a in range(n - o):
            gaps[a, i] = holes[i] - particles[a]
    rho[:] = 0
    add(rho, 1.0, adjoint_product(bra[:o], bra[:o]))
    add(rho, 1.0, _in_the_system(u, emptied, of_particles, lifted))

    s = product(rooted, adjoint(hole_basis))
    T_s = mirrored(on_last(T, s))
    C = on_last(T_s, s)
    R, M, two_body_energy = dsl((V, even, odd), bra, C) if is_dsl else second_born((V, even, odd), bra, C)
    energy[0] = two_body_energy / energy_unit
    K = over_the_first_three(spin_summed(R), T_s)
    add(K, 1.0, adjoint(K))
    shifted = on_last(T, _divided(K, hole_basis, hole_basis, slopes))
    add(T_rate, -1j, on_last(mirrored(on_last(R, s)), s))
    add(T_rate, 1j, shifted)
    add(T_rate, 1j, mirrored(shifted))
    _add_turning(u, _divided(M, particle_basis, hole_basis, gaps), u_rate)
    add(lifted, -1j, M)
    half = _in_the_system(u, over_the_first_three(T_tilde, T_rate), over_the_last_three(T_rate, T_tilde), lifted)
    add(D, 1.0, half)
    add(D, 1.0, adjoint(half))
    return holes[-1] if o else 1.0, particles[-1] if o < n else 0.0


@jit()
def _add_mean_field(fock: Array, coupling: float, y: Array, o: int, energy_unit: float, out: Array) -> None:
    """Turn what `_set_correlations` left in `out` into the whole rate."""
    (rho, _, u, T), (rho_rate, energy_rate, u_rate, T_rate) = _parts(y, len(fock), o), _parts(out, len(fock), o)
    of_energy = -2 * overlap(fock, rho_rate) / energy_unit
    if coupling != 1:
        for entry in range(len(out)):
            out[entry] *= coupling
    energy_rate[0] = of_energy
    half = product(fock, rho)
    add(rho_rate, -1j, half)
    add(rho_rate, 1j, adjoint(half))
    bra = adjoint(u)
    # The occupied and the virtual columns of F.
    occupied, virtual = (
        adjoint_product(u, adjoint(product(bra[:o], fock))),
        adjoint_product(u, adjoint(product(bra[o:], fock))),
    )
    _add_turning(u, occupied[o:], u_rate)
    free = on_first(virtual[o:], T)
    add(free, -1.0, on_last(T, occupied[:o]))
    add(T_rate, -1j, free)
    add(T_rate, -1j, mirrored(free))


@inner
def _diagonalised(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values, transposed(vectors.T, np.bool_(False))


@inner
def _in_the_system(u: Array, of_holes: Array, of_particles: Array, lifted: Array) -> Array:
    """u [[−of_holes, 0], [lifted, of_particles]] u†."""
    (v, o), blocks = lifted.shape, np.zeros_like(u)
    for i in range(o):
        for j in range(o):
            blocks[i, j] = -of_holes[i, j]
    for a in range(v):
        for i in range(o):
            blocks[o + a, i] = lifted[a, i]
        for b in range(v):
            blocks[o + a, o + b] = of_particles[a, b]
    return product(u, product(blocks, adjoint(u)))


@inner
def _add_turning(u: Array, X: Array, u_rate: Array) -> None:
    """Add −i u (X + X†), for the block X = X_vo."""
    (v, o), generator = X.shape, np.zeros_like(u)
    for a in range(v):
        for i in range(o):
            generator[o + a, i], generator[i, o + a] = X[a, i], X[a, i].conjugate()
    add(u_rate, -1j, product(u, generator))


@inner
def _divided(matrix: Array, left: Array, right: Array, divisors: Array) -> Array:
    """Entry by entry, in these two bases."""
    turned = adjoint_product(left, product(matrix, right))
    for row in range(len(turned)):
        for column in range(turned.shape[1]):
            turned[row, column] *= 1 / divisors[row, column]
    return product(left, product(turned, adjoint(right)))


def _singular(fewest: float, most: float) -> FloatingPointError:
    error = FloatingPointError(
        f"an occupied and a virtual orbital are almost equally filled ({fewest:.2f} and {most:.2f}), "
        "where the equations of pairs are singular"
    )
    error.add_note("the state is too far from one determinant, so end the run earlier or use another propagator")
    return error
