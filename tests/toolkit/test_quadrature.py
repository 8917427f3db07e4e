import numpy as np
import pytest

from negfbench.toolkit import DEGREE, gregory_weights


@pytest.mark.parametrize("step", [0, 1, DEGREE, DEGREE + 1, 2 * DEGREE, 40])
def test_gregory_weights_integrate_polynomials_exactly(step):
    weights = gregory_weights(step)
    for power in range(DEGREE + 1):
        found = weights @ np.arange(len(weights), dtype=float) ** power
        assert found == pytest.approx(step ** (power + 1) / (power + 1), rel=1e-12, abs=1e-12)
