import json

import numpy as np
import pytest

import negfbench as nb
from negfbench.model.samples import sample_interaction, sample_system
from negfbench.running import auto


@pytest.fixture
def fake_clock(monkeypatch):
    """Make the race deterministic: kernels named swift... are fastest, and loop is hopeless."""

    def seconds(call, number):
        name = call.func.kernel
        return 0.006 if name.startswith("swift") else 1.0 if name == "loop" else 0.01

    monkeypatch.setattr(auto.timeit, "timeit", seconds)


def register(name, factor=1.0, **fields):
    def factory(interaction):
        sigma = nb.self_energy(interaction, "einsum")
        return lambda G, Gbar: factor * sigma(G, Gbar)

    nb.register(nb.Kernel(name=name, factory=factory, **fields))


def test_a_strangers_faster_kernel_wins_and_is_recorded(fake_clock):
    register("swift")
    run = nb.propagate(*sample_system("symmetric", 9), dt=0.01, steps=2, kernel="auto")
    assert run.kernel == "swift"
    assert run.settings["kernel_selection"]["loop"] == "far slower at N_b = 4"


def test_wrong_and_approximate_kernels_never_win(fake_clock):
    register("swift-wrong", 1 + 1e-9)
    register("swift-approximate", tolerance=1e-3)
    with pytest.warns(nb.PhysicsWarning, match="'swift-wrong' is passed over"):
        assert not nb.self_energy(sample_interaction("general", 3), "auto").kernel.startswith("swift")


def test_no_interaction_at_all():
    assert not nb.self_energy(nb.Diagonal([0, 0]), "auto")(np.eye(2), np.eye(2)).any()


def test_auto_on_the_command_line(cli):
    code, out, _ = cli("run", "ohno", "--steps", 2, "--kernel", "auto", "--json")
    assert code == 0
    assert nb.load_run("ohno.h5").kernel in nb.kernels()
    assert "kernel_selection" in json.dumps(json.loads(out))
