"""The lowest eigenstate of Ĥ, by Lanczos."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

import negfbench as nb
from negfbench.toolkit import Array

from . import GROUND
from .spaces import Space, space_for

LARGEST_DENSE = 100
# Enough to tell which sector lies lower, unless they are closer than this share of the energy.
ROUGH = 1e-3


def ground_state(system: nb.System, tolerance: float) -> nb.State:
    assert system.n_electrons is not None
    sectors = space_for(system).sectors(system, system.n_electrons // system.capacity)
    guesses = [(space, *_lowest(space, system, max(ROUGH, tolerance))) for space in sectors]
    bound = min(energy for _, energy, _, _ in guesses)
    found = [
        (space, *_lowest(space, system, tolerance, psi))
        for space, energy, residual, psi in guesses
        if energy - 2 * residual <= bound
    ]
    space, _, residual, psi = min(found, key=lambda each: each[1])
    rho, energy = space.observe(psi.astype(complex))
    return nb.State(kind=GROUND, rho=rho, correlation_energy=energy, residual=residual, arrays={"amplitudes": psi})


def _lowest(
    space: Space, system: nb.System, tolerance: float, start: Array | None = None
) -> tuple[float, float, Array]:
    """E, |(Ĥ − E) ψ| and ψ."""
    one_body = space.strings.operator(system.h)

    def apply(vector: Array) -> Array:
        return space.hamiltonian(space.projected(vector.reshape(space.shape)), one_body, 1.0).ravel()

    if start is None:
        # A random start has a part in every symmetry.
        start = space.projected(np.random.default_rng(0).normal(size=space.shape))
    vector = start.ravel() / np.linalg.norm(start)
    image = apply(vector)
    # What is projected out has the energy 0, and must lie above the answer. ARPACK's tolerance is relative to that too.
    shift = np.vdot(vector, image).real + system.energy_scale + np.linalg.norm(image - np.vdot(vector, image) * vector)

    def shifted(x: Array) -> Array:
        return apply(x) - shift * space.projected(x.reshape(space.shape)).ravel()

    vector = _lowest_vector(shifted, vector.astype(image.dtype), tolerance)
    image = apply(vector)
    energy = float(np.vdot(vector, image).real)
    return energy, float(np.linalg.norm(image - energy * vector)), space.projected(vector.reshape(space.shape))


def _lowest_vector(apply: Callable[[Array], Array], start: Array, tolerance: float) -> Array:
    if len(start) <= LARGEST_DENSE:
        return np.linalg.eigh(np.transpose([apply(unit) for unit in np.eye(len(start), dtype=start.dtype)]))[1][:, 0]
    operator = LinearOperator((len(start),) * 2, apply, dtype=start.dtype)
    try:
        return eigsh(operator, k=1, which="SA", v0=start, tol=tolerance, maxiter=1000)[1][:, 0]
    except ArpackNoConvergence:
        raise nb.InputError("Lanczos did not converge; try a larger tolerance") from None
