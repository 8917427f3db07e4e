import numpy as np
import pytest

import negfbench as nb
from negfbench.toolkit.threads import usable_cores


def test_a_notebook_function_on_an_own_interaction():
    def mine(U, G, Gbar):
        scratch = np.ones(2**20)
        return np.outer(U, U) * G * G * Gbar.T * scratch[0]

    nb.register(mine, kinds="diagonal")
    results = nb.measure(["mine", "einsum"], {"my chain": nb.Diagonal([1, 2, 3])}, batches=[1], seed=3, out="r.json")
    row = next(row for row in results.rows() if row["kernel"] == "mine")
    assert (row["interaction"], row["size"], row["status"]) == ("my chain", 3, "ok")
    assert row["seconds_low"] <= row["seconds"] <= row["seconds_high"]
    assert row["error"] < 1e-14
    assert row["peak_bytes"] == pytest.approx(2**23, rel=0.01)
    assert results.settings["seed"] == 3
    assert results.software["numpy"] == np.__version__
    assert nb.load_results("r.json") == results


def test_a_slow_kernel_drops_out_without_being_run_at_full_size():
    (cell,) = nb.measure(["loop"], ["general"], [32], budget=0.05).cells
    assert cell.status == "skipped"
    assert "budget" in cell.detail


def test_a_kernel_that_goes_wrong_after_its_first_call_is_caught():
    def factory(interaction):
        sigma, calls = nb.self_energy(interaction, "einsum"), []
        return lambda G, Gbar: calls.append(0) or sigma(G, Gbar) * (len(calls) < 3)

    nb.register(nb.Kernel(name="lazy", factory=factory))
    assert nb.measure(["lazy"], ["general"], [3], batches=[1]).cells[0].status == "wrong"


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_a_kernel_that_takes_more_threads_is_not_timed():
    def factory(interaction):
        import threadpoolctl

        threadpoolctl.threadpool_limits(2)
        return nb.self_energy(interaction, "einsum")

    nb.register(nb.Kernel(name="greedy", factory=factory))
    assert "2 threads" in nb.measure(["greedy"], ["general"], [3], batches=[1]).cells[0].detail


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sizes": [0]}, "size"),
        ({"sizes": [5000]}, "GiB"),
        ({"interactions": ["genral"]}, "did you mean 'general'"),
        ({"threads": 10**6}, "cores"),
        ({"kernels": []}, "no kernel"),
    ],
)
def test_bad_sweeps_are_refused(arguments, cause):
    with pytest.raises(nb.InputError, match=cause):
        nb.measure(**arguments)
