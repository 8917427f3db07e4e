import pytest


@pytest.mark.slow
def test_conformance(negfbench_check):
    """Every check of `negfbench check`, for every installed kernel and propagator."""
    negfbench_check()
