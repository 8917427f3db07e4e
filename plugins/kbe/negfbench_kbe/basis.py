"""Functions of imaginary time, held at the few points of the intermediate representation of sparse-ir.

Their number grows only as the logarithm of β times the bandwidth.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from negfbench.toolkit import Array

ACCURACY = 1e-11
# Of β times the highest frequency. Past the largest, rounding costs the basis its accuracy.
SMALLEST_CUTOFF, LARGEST_CUTOFF = 16, 2**20


class Basis(NamedTuple):
    tau: Array
    """Symmetric about β / 2, so reversing a stack gives its values at β − τ."""
    frequencies: Array
    to_frequencies: Array
    to_times: Array
    overlap: Array
    """∫₀^β dτ A(τ) B(τ) = Σ_kl A_k overlap_kl B_l."""
    at_beta: Array
    """A(β⁻) = Σ_k at_beta_k A_k."""


def basis_for(beta: float, highest_frequency: float) -> Basis:
    unit = _unit_basis(max(SMALLEST_CUTOFF, 2 ** math.ceil(math.log2(max(1.0, beta * highest_frequency)))))
    return unit._replace(
        tau=beta * unit.tau,
        frequencies=unit.frequencies / beta,
        to_frequencies=beta * unit.to_frequencies,
        to_times=unit.to_times / beta,
        overlap=beta * unit.overlap,
    )


@lru_cache(maxsize=8)
def _unit_basis(cutoff: int) -> Basis:
    """For β = 1."""
    import sparse_ir
    from sparse_ir.sve import SVEResult

    # The default, twice the precision, takes seventy times as long and adds nothing at this accuracy.
    expansion = SVEResult(sparse_ir.LogisticKernel(cutoff), ACCURACY, work_dtype="float64")
    basis = sparse_ir.FiniteTempBasis("F", 1.0, float(cutoff), ACCURACY, sve_result=expansion)
    tau, odd_numbers = sparse_ir.TauSampling(basis).sampling_points, sparse_ir.MatsubaraSampling(basis).sampling_points
    if not np.allclose(tau + tau[::-1], 1, rtol=0, atol=1e-13):
        raise RuntimeError(f"sparse-ir {sparse_ir.__version__} gives times that are not symmetric about β / 2")
    at_times, at_frequencies = basis.u(tau).T, basis.uhat(odd_numbers).T
    fit = np.linalg.pinv(at_times)
    return Basis(
        tau=np.array(tau),
        frequencies=np.pi * odd_numbers,
        to_frequencies=at_frequencies @ fit,
        to_times=at_times @ np.linalg.pinv(at_frequencies),
        overlap=fit.T @ fit,
        at_beta=basis.u(1.0) @ fit,
    )


def transform(matrix: Array, stack: Array) -> Array:
    """Apply one of the matrices of a basis to a stack of values."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(*matrix.shape[:-1], *stack.shape[1:])
