import json

import numpy as np
import pytest

import negfbench as nb
from helpers import register_like_einsum
from negfbench.model.samples import sample_interaction, sample_system
from negfbench.timing.kernel_workload import KernelStopwatch


@pytest.fixture
def fake_clock(monkeypatch):
    """Make the race deterministic: kernels named swift... are fastest, and loop is hopeless."""

    real = KernelStopwatch.time

    def time(stopwatch):
        real(stopwatch)
        name = stopwatch.kernel.name
        per_flop = 6e-9 if name.startswith("swift") else 1e-5 if name == "loop" else 1e-8
        stopwatch.seconds = per_flop * stopwatch.workload.cost.measures[0]
        return stopwatch.seconds

    monkeypatch.setattr(KernelStopwatch, "time", time)


def test_a_strangers_faster_kernel_wins_and_is_recorded(fake_clock):
    register_like_einsum("swift")
    run = nb.propagate(*sample_system("symmetric", 9), dt=0.01, steps=2, kernel="auto")
    assert run.kernel == "swift"
    assert run.settings["kernel_selection"]["loop"] == "far slower"


def test_wrong_and_approximate_kernels_never_win(fake_clock):
    register_like_einsum("swift-wrong", lambda result: result * (1 + 1e-9))
    register_like_einsum("swift-approximate", tolerance=1e-3)
    with pytest.warns(nb.PhysicsWarning, match="'swift-wrong' is passed over"):
        assert not nb.self_energy(sample_interaction("general", 3), "auto").kernel.startswith("swift")


def test_no_interaction_at_all():
    assert not nb.self_energy(nb.Diagonal([0, 0]), "auto")(np.eye(2), np.eye(2)).any()


def test_auto_on_the_command_line(cli):
    code, out, _ = cli("run", "ohno", "--steps", 2, "--kernel", "auto", "--json")
    assert code == 0
    assert nb.load_run("ohno.h5").kernel in nb.kernels()
    assert "kernel_selection" in json.dumps(json.loads(out))
