import numpy as np
import pytest

import negfbench as nb
from helpers import GKBA_TRACES, reference_errors
from negfbench.model.samples import sample_system


@pytest.mark.parametrize("name", GKBA_TRACES)
@pytest.mark.slow
def test_reference_traces(name):
    assert max(reference_errors(name, until=10)) < 1e-4


@pytest.mark.parametrize(("name", "dt"), [("driven", 0.025), ("hubbard", 0.025), ("ohno", 0.025), ("methane", 0.05)])
def test_fourth_order_against_the_reference(name, dt):
    coarse, fine = (reference_errors(name, until=2.5, dt=step)[0] for step in (dt, dt / 2))
    assert np.log2(coarse / fine) >= 3.7


def test_the_papers_plain_stepping_is_first_order():
    coarse, fine = (reference_errors("driven", 1, dt=dt, options={"scheme": "plain"})[0] for dt in (0.01, 0.005))
    assert coarse / fine == pytest.approx(2, abs=0.1)


def test_one_sweep_per_step_in_batches():
    lengths = []

    def factory(interaction):
        sigma = nb.self_energy(interaction, "einsum")
        return lambda G, Gbar: lengths.append(len(G)) or sigma(G, Gbar)

    nb.register(nb.Kernel(name="counting", factory=factory))
    nb.propagate(*sample_system("diagonal", 3), dt=0.01, steps=200, kernel="counting")
    assert sum(lengths) < 1.05 * sum(2 * (step + 1) for step in range(201))
    assert max(lengths) >= 100


def test_a_short_run_is_the_start_of_a_long_one():
    system, rho0 = sample_system("general", 3)
    long = nb.propagate(system, rho0, 0.02, 9)
    for steps in (0, 1, 5, 6):
        np.testing.assert_allclose(nb.propagate(system, rho0, 0.02, steps).rho, long.rho[: steps + 1], atol=1e-14)
