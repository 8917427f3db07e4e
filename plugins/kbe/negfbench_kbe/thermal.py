"""Self-consistent second Born on the imaginary axis (GF2). With G(τ) = −⟨T c(τ) c†⟩,

    G(iω) = [iω + μ − h − Σ_HF[ρ] − Σ(iω)]⁻¹,        ρ = −G(β⁻),
    Σ(τ) = sigma(G(τ), G(β − τ)),                    E_corr = −∫₀^β dτ tr[Σ(τ) G(β − τ)].

Each solution is at a fixed μ. In a cold gap it then has the right electron count by itself, whereas a search for μ
within the iteration would chase the error of the count to the edge of a band. A system that fixes its spin has
a μ for each spin, which like a single one leaves the state at rest. On a periodic lattice each matrix is a stack of
blocks, one for each k, and a trace sums over them.
"""

import math
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit

import negfbench as nb
from negfbench.toolkit import Array, Sigma, dagger, hartree_fock_gap, require_memory

from . import THERMAL
from .basis import LARGEST_CUTOFF, Basis, basis_for, transform
from .fixed_point import DEPTH, fixed_point
from .mean_field import MeanField, Sector, sectors_of, thermal_mean_field
from .space import Lattice, wants_momenta

# Σ reaches three times as far from μ as G does, and each further order adds a weaker tail.
REACH = 6
NEAR = 1e-4
# By how much G(τ) may be above zero, with an exact and with an approximate kernel.
SLACK, ROUGH_SLACK = 1e-6, 1e-2
FINEST_COUNT, COARSEST_COUNT = 1e-9, 1e-5
MOST_LEVELS_TRIED = 40
# The most that an approximate kernel's rounding may keep the iteration from settling.
KERNEL_NOISE = 1e-6
# The default β times the gap. At half of this, a fit of G(iω) splits some lines.
COLD = 100
# In the system's own unit of energy.
SMALLEST_GAP = 0.005


def thermal_state(preparation: nb.Preparation) -> nb.State:
    system, options = preparation.system, preparation.options
    beta, mu, tolerance, iterations = read_options(system, options)
    sectors = sectors_of(system, mu)
    form = Lattice(system) if wants_momenta(system, options) else system
    _require_within_basis(beta, np.ptp(np.linalg.eigvalsh(form.h)) / 2)
    start = thermal_mean_field(form, beta, mu, sectors)
    highest = REACH * (np.abs(start.levels - start.mu).max() + _strength(system.interaction))
    _require_within_basis(beta, highest)
    sigma = form.sigma if isinstance(form, Lattice) else preparation.sigma
    assert sigma
    if getattr(sigma, "approximate", False):
        tolerance = max(tolerance, KERNEL_NOISE)
    solver = Solver(form, sigma, system.energy_scale, basis_for(beta, highest), start, tolerance, iterations)
    solver.solve(start.mu)
    if mu is None:
        _meet_counts(solver, start, beta, sectors)
    state = solver.state()
    if isinstance(form, Lattice):
        said = {"momentum": True, "kernel": None}
        state = replace(state, rho=form.cells.dense(state.rho), settings={**state.settings, **said})
    return replace(state, settings={"beta": beta, **state.settings})


class Solver:
    """The unknown is one stack: Σ_HF, and then Σ at each τ, both in the system's own unit of energy."""

    def __init__(
        self,
        system: nb.System | Lattice,
        sigma: Sigma,
        scale: float,
        basis: Basis,
        start: MeanField,
        tolerance: float,
        iterations: int,
    ) -> None:
        self.system, self.sigma, self.scale, self.basis = system, sigma, scale, basis
        self.tolerance, self.most_iterations, self.iterations = tolerance, iterations, 0
        self.slack = ROUGH_SLACK if getattr(self.sigma, "approximate", False) else max(SLACK, 10 * tolerance)
        shape = (1 + len(basis.tau), *start.field.shape)
        require_memory(
            16 * math.prod(shape) * (8 * DEPTH + 10), f"GF2 with N_b = {start.levels.size}", "choose a smaller basis"
        )
        # A real Hamiltonian has a real G(τ), which a kernel can work on in fewer flops.
        self.is_real = isinstance(system, nb.System) and not (
            np.iscomplexobj(system.h) or np.iscomplexobj(_values(system.interaction))
        )
        self.unknown = np.zeros(shape, float if self.is_real else complex)
        self.units = scale ** _along_stack(np.array([1.0, *[2.0] * len(basis.tau)]), start.field)
        self.unknown[0] = self._hermitian(start.field) / self.units[0]

    def solve(self, mu: Array) -> None:
        """From the last solution on, with a μ for each orbital."""
        self.mu, start = mu, self.unknown
        self._iterate(self.tolerance, DEPTH)
        # DIIS can leap to a solution with negative spectral weight. Damping alone is slow, but never leaves the
        # physical ones, so it is tried next: first to come near, and then all the way.
        for nearness in (NEAR, 0.0):
            if self.change <= self.tolerance and self._is_physical():
                break
            self.unknown = start
            self._iterate(max(nearness, self.tolerance), 1)
            if nearness:
                self._iterate(self.tolerance, DEPTH)
        if not self.change <= self.tolerance or not self._is_physical():
            state = (
                "G(τ) has the wrong sign" if self.change <= self.tolerance else f"Σ still changes by {self.change:.1e}"
            )
            raise nb.InputError(
                f"GF2 did not converge: after {self.most_iterations} iterations, {state}; "
                "try a smaller beta, or more iterations"
            )

    def _iterate(self, tolerance: float, depth: int) -> None:
        self.unknown, self.change, count = fixed_point(
            self._improved, self.unknown, tolerance, self.most_iterations, depth
        )
        self.iterations += count

    def _is_physical(self) -> bool:
        return bool(np.linalg.eigvalsh(self.G).max() <= self.slack)

    def _improved(self, unknown: Array) -> Array:
        basis, h, unknown = self.basis, self.system.h, unknown * self.units
        energies = (1j * _along_stack(basis.frequencies, h) + self.mu) * np.eye(self.system.size)
        self.G_frequencies = np.linalg.inv(energies - h - unknown[0] - transform(basis.to_frequencies, unknown[1:]))
        self.G = self._hermitian(transform(basis.to_times, self.G_frequencies))
        self.rho = -transform(basis.at_beta, self.G)
        G = self.G.astype(complex, copy=False)
        self.Sigma = self._hermitian(self.sigma(G, G[::-1]))
        return np.concatenate([self.system.mean_field(self.rho)[None], self.Sigma]) / self.units

    def _hermitian(self, stack: Array) -> Array:
        stack = stack.real if self.is_real else stack
        return (stack + dagger(stack)) / 2

    def state(self) -> nb.State:
        basis = self.basis
        # The collision integral at t = 0, which has the imaginary branch alone.
        collision = -1j * (self.Sigma @ transform(basis.overlap, self.G[::-1])).sum(axis=0)
        half_rate = -1j * (self.system.h + self.system.mean_field(self.rho)) @ self.rho - collision
        G, Sigma, rho = (each.astype(complex) for each in (self.G, self.Sigma, self.rho))
        arrays = {"G": G, "Sigma": Sigma, "G_frequencies": self.G_frequencies, **basis._asdict()}
        by_spin = {} if self.mu[0] == self.mu[-1] else {"mu_up": float(self.mu[0]), "mu_down": float(self.mu[-1])}
        return nb.State(
            kind=THERMAL,
            rho=rho,
            correlation_energy=self.system.capacity / 2 * _trace(collision).imag,
            residual=max(self.scale * self.change, np.abs(half_rate + dagger(half_rate)).max()),
            arrays=arrays,
            settings={"mu": float(self.mu[0] + self.mu[-1]) / 2, **by_spin, "iterations": self.iterations},
        )


def _meet_counts(solver: Solver, start: MeanField, beta: float, sectors: list[Sector]) -> None:
    """One sector after the other. Each moves the other's count, so that round is iterated."""

    def one_round(mu: Array) -> Array:
        if not np.array_equal(mu, solver.mu):
            solver.solve(mu.copy())
        for sector in sectors:
            _meet_count(solver, start, beta, sector)
        return solver.mu

    if len(sectors) == 1:
        one_round(solver.mu)
    elif fixed_point(one_round, one_round(solver.mu), 0.0, MOST_LEVELS_TRIED, depth=3).change:
        raise nb.InputError("GF2 found no μ for each spin that keeps this spin; try a smaller beta, or leave spin out")


def _meet_count(solver: Solver, start: MeanField, beta: float, sector: Sector) -> None:
    """The secant rule on tr ρ(μ), with short steps until the answer is bracketed, and then within the bracket."""
    own, filled = sector

    def excess_at(mu: float) -> float:
        if mu != solver.mu[own.start]:
            everywhere = solver.mu.copy()
            everywhere[own] = mu
            solver.solve(everywhere)
        return _trace(solver.rho[..., own, own]).real - filled

    allowed = min(max(FINEST_COUNT, 10 * solver.tolerance), COARSEST_COUNT) * max(filled, 1)
    occupations = expit(beta * (start.mu - start.levels)[..., own]).ravel()
    slope = beta * float(occupations @ (1 - occupations))
    excess = excess_at(mu := float(solver.mu[own.start]))
    low, high, longest = -math.inf, math.inf, 2 / beta
    for _ in range(MOST_LEVELS_TRIED):
        if abs(excess) <= allowed:
            return
        low, high = (mu, high) if excess < 0 else (low, mu)
        step = -math.copysign(min(longest, abs(excess) / max(slope, 1e-300)), excess)
        if not low < mu + step < high:
            step = (low + high) / 2 - mu
        if not step:
            break
        new_excess = excess_at(mu + step)
        mu, excess, slope, longest = mu + step, new_excess, (new_excess - excess) / step, 1.5 * longest
    raise nb.InputError(
        f"GF2 found no μ for this electron count: tr ρ is still off by {excess:.1e} at μ = {mu:.6g}; "
        "try a smaller beta, or give mu"
    )


def _along_stack(values: Array, matrix: Array) -> Array:
    return values.reshape(-1, *[1] * matrix.ndim)


def _trace(blocks: Array) -> complex:
    return complex(np.trace(blocks, axis1=-2, axis2=-1).sum())


def _values(interaction: Any) -> Array:
    values: Array = getattr(interaction, {"diagonal": "U", "symmetric": "V", "general": "v"}[interaction.kind])
    return values


def _strength(interaction: Any) -> float:
    return max(float(np.abs(part).max()) for part in _values(interaction))


def _require_within_basis(beta: float, highest: float) -> None:
    if beta * highest > LARGEST_CUTOFF:
        raise nb.InputError(
            f"beta = {beta:g} with frequencies up to {highest:.3g} is past the limit of {LARGEST_CUTOFF:,} for their "
            "product; take a smaller beta, as 40 over the gap is already as cold as zero"
        )


def _cold_beta(system: nb.System, mu: object) -> float:
    """Return a β at which the gap of Hartree-Fock leaves no trace of the temperature."""
    cause = "with mu" if mu is not None else "without an electron count"
    if mu is None and system.n_electrons is not None:
        cause = "without a gap"
        with suppress(nb.InputError):
            if (gap := hartree_fock_gap(system)) > SMALLEST_GAP * system.energy_scale:
                return float(f"{COLD / gap:.2g}")
    raise nb.InputError(f"{cause}, the thermal state of kbe needs an inverse temperature, such as beta=100")


def read_options(system: nb.System, options: Any) -> tuple[float, float | None, float, int]:
    if options["beta"] is None:
        options = {**options, "beta": _cold_beta(system, options["mu"])}
    lowest_beta = 1e-6 / max(1.0, system.energy_scale)
    limits = {"beta": (lowest_beta, 1e12), "mu": (-1e12, 1e12), "tolerance": (1e-14, 1), "iterations": (1, 1e6)}
    for name, (low, high) in limits.items():
        value = options[name]
        valid = isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high
        if not valid and (name, value) != ("mu", None):
            raise nb.InputError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    if options["mu"] is None and system.n_electrons is None:
        raise nb.InputError("a thermal state needs mu, or an electron count: System(h, interaction, n_electrons=...)")
    if options["mu"] is None and system.n_electrons in (0, system.capacity * system.size):
        raise nb.InputError(f"no finite μ gives {system.n_electrons} electrons in {system.size} orbitals; give mu")
    if options["mu"] is not None and system.spin:
        raise nb.InputError(f"one mu for both spins cannot keep spin = {system.spin}; leave one of the two out")
    mu = None if options["mu"] is None else float(options["mu"])
    return float(options["beta"]), mu, float(options["tolerance"]), int(options["iterations"])
