import numpy as np
import pytest
from negfbench_bundled.negfbench_kbe.basis import LARGEST_CUTOFF, basis_for


@pytest.mark.parametrize("cutoff", [2**power for power in range(4, LARGEST_CUTOFF.bit_length())])
@pytest.mark.slow
def test_the_basis_holds_every_pole_within_its_cutoff(cutoff, beta=4.0):
    basis = basis_for(beta, cutoff / beta)
    poles = np.outer([-1, 1], np.geomspace(1e-3, cutoff / beta, 97)).ravel()

    def in_time(tau):
        return -np.exp(-np.multiply.outer(tau, poles) - np.logaddexp(0, -beta * poles))

    G, in_frequency = in_time(basis.tau), 1 / (1j * basis.frequencies[:, None] - poles)
    assert np.all(np.diff(basis.tau) > 0) and basis.tau + basis.tau[::-1] == pytest.approx(beta, abs=1e-14)
    assert np.exp(1j * beta * basis.frequencies) == pytest.approx(-1, abs=1e-7)
    assert basis.to_times @ in_frequency == pytest.approx(G, abs=1e-9)
    assert basis.to_frequencies @ G == pytest.approx(in_frequency, abs=1e-11)
    assert basis.at_beta @ G == pytest.approx(in_time(beta), abs=1e-9)
    assert np.sum(G * (basis.overlap @ G[::-1]), axis=0) == pytest.approx(beta * in_time(beta / 2) ** 2, abs=1e-11)
