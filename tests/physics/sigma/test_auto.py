import json
import threading
import time

import numpy as np
import pytest

import negfbench as nb
from helpers import fake_kernel, negfbench, register_like_einsum
from negfbench.model.samples import sample_interaction, sample_system
from negfbench.registry.loading import registry


def keep_only(*names):
    records = registry().records
    records["kernel"] = {name: record for name, record in records["kernel"].items() if name in names}


def register_slowed(name, seconds, factor=1.0, **fields):
    def factory(interaction):
        def sigma(G, Gbar):
            time.sleep(seconds)
            return factor * np.outer(interaction.U, interaction.U) * G * G * Gbar.mT

        return sigma

    nb.register(nb.Kernel(name=name, factory=factory, kinds="diagonal", **fields))


def test_the_fastest_exact_kernel_that_verifies_wins_and_is_recorded():
    keep_only()
    register_slowed("swift", 0.002)
    register_slowed("tardy", 0.5)
    register_slowed("wrong", 0, 1 + 1e-9)
    register_slowed("approximate", 0, tolerance=1e-3)
    with pytest.warns(nb.PhysicsWarning, match="'wrong' is passed over"):
        run = nb.propagate(*sample_system("diagonal", 5), dt=0.01, steps=2, kernel="auto")
    assert run.kernel == "swift"
    assert list(run.settings["kernel_selection"]) == ["swift", "tardy", "wrong"]
    assert run.settings["kernel_selection"]["tardy"] == "far slower"


def test_a_kernel_that_cannot_leave_this_process_still_races():
    keep_only()
    lock = threading.Lock()
    nb.register(lambda U, G, Gbar: lock and np.outer(U, U) * G * G * Gbar.T, name="bound", kinds="diagonal")
    assert nb.self_energy(sample_interaction("diagonal", 3), "auto").kernel == "bound"


def test_no_interaction_at_all():
    keep_only("einsum")
    register_like_einsum("twin")
    assert not nb.self_energy(nb.Diagonal([0, 0]), "auto")(np.eye(2), np.eye(2)).any()


def test_a_plugin_that_crashes_only_loses(tmp_path):
    fake_kernel(tmp_path / "site", "crasher", "ctypes.string_at(0)")
    done = negfbench("run", "ohno", "--steps", 2, "--kernel", "auto", "--json", site=tmp_path / "site")
    assert (done.returncode, "'crasher' is passed over: killed by SIGSEGV" in done.stderr) == (0, True), done.stderr
    assert json.loads(done.stdout)["runs"][0]["kernel"] == nb.load_run("ohno.h5").kernel in nb.kernels()


def test_the_error_that_is_asked_for_holds_in_spin_orbitals_too():
    """They take the bubble off the kernel's Σ, which makes the same error a larger share."""
    sites = np.arange(32)
    h = -(np.eye(32, k=1) + np.eye(32, k=-1)) * (1 + 0.2 * (-1) ** np.minimum.outer(sites, sites))
    system = nb.System(h, nb.Symmetric(np.exp(-abs(sites[:, None] - sites))), 32)
    rho0 = np.kron(np.eye(2), nb.hartree_fock(system).rho)
    keep_only("sparse", "einsum", "gemm")
    run = nb.propagate(nb.in_spin_orbitals(system), rho0, 0.05, 1, "gkba", "auto:error=0.02")
    assert run.settings.get("kernel_error", 0) <= 0.02
