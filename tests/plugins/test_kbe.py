import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, reference
from negfbench.model.samples import sample_system
from negfbench.toolkit import threads
from negfbench.toolkit.multistep import unitary


def test_reference_value():
    data = reference("kbe")
    run = nb.propagate(nb.System(data["h"], nb.General(data["v"])), data["rho0"], 0.01, 100, "kbe")
    assert np.abs(run.rho[-1] - data["rho"]).max() < 1e-5


def test_number_and_energy_are_conserved_to_fourth_order():
    coarse, fine = (nb.propagate(*sample_system("symmetric", 3), 2 / n, n, "kbe") for n in (40, 80))
    assert np.log2(coarse.energy_drift / fine.energy_drift) > 3.7
    assert np.ptp(fine.particle_number) < max(1e-12, np.ptp(coarse.particle_number) / 2**3.7)


@pytest.mark.parametrize("steps", [3, 12])
def test_free_two_time_functions(steps):
    generic, rho0 = sample_system("diagonal", 3)
    run = nb.propagate(nb.System(generic.h, nb.Diagonal([0, 0, 0])), rho0, 0.1, steps, "kbe")
    u = np.array([unitary(generic.h * t) for t in run.times])
    for component, start in (("lesser", rho0), ("greater", rho0 - np.eye(3))):
        expected = 1j * np.einsum("aij,jk,blk->abil", u, start, u.conj())
        np.testing.assert_allclose(nb.green_function(run, component), expected, atol=1e-12)


@pytest.mark.parametrize("steps", [100, 101])
def test_the_spectral_function_peaks_at_the_levels_and_has_unit_weights(steps):
    run = nb.propagate(nb.System(np.diag([-1.0, 2.0]), nb.Diagonal([0, 0])), np.diag([1, 0]), 0.2, steps, "kbe")
    omega, spectrum = nb.spectral_function(run)
    for level in (-1, 2):
        near = np.abs(omega - level) < 1.4
        assert omega[near][spectrum[near].argmax()] == pytest.approx(level, abs=0.01)
        assert np.trapezoid(spectrum[near], omega[near]) == pytest.approx(1, abs=1e-3)


def test_other_propagators_have_no_two_time_function():
    with pytest.raises(nb.InputError, match="kbe does"):
        nb.spectral_function(nb.propagate(*sample_system("diagonal", 2), 0.01, 2))


def test_threads_share_the_rows_without_changing_the_result(monkeypatch):
    alone = nb.propagate(*sample_system("general-complex", 3), 0.02, 24, "kbe")
    monkeypatch.setattr(threads, "FLOPS_PER_THREAD", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: 4)
    shared = nb.propagate(*sample_system("general-complex", 3), 0.02, 24, "kbe")
    np.testing.assert_allclose(shared.extras["greater"], alone.extras["greater"], atol=1e-13)


def test_copies_of_a_system_move_as_it_does():
    """Nine copies take several pieces and tiles for each row, where one takes a single one."""
    (system, rho0), copies = sample_system("diagonal", 3), np.eye(9)
    large = nb.System(np.kron(copies, system.h), nb.Diagonal(np.tile(system.interaction.U, 9)))
    one = nb.propagate(system, rho0, 0.02, 20, "kbe", ramp=np.cos)
    nine = nb.propagate(large, np.kron(copies, rho0), 0.02, 20, "kbe", ramp=np.cos)
    np.testing.assert_allclose(nine.extras["lesser"], np.kron(copies, one.extras["lesser"]), atol=1e-12)


def quench(steps, propagator, **more):
    setup = nb.cases()["hubbard"].build(4)
    return nb.propagate(setup.system, setup.rho0, 0.1, steps, propagator, **more)


def test_a_memory_drops_only_what_has_faded():
    whole, cut = quench(240, "kbe"), quench(240, "kbe:memory=16")
    assert 0 < np.abs(cut.rho - whole.rho).max() < 1e-5
    assert 1e-8 < cut.extras["sigma_at_cut"] < 1e-5 and len(cut.extras["lesser"]) < 175**2 / 2
    with pytest.warns(nb.PhysicsWarning, match=r"either time is before 7\.2"):
        lesser = nb.green_function(cut, "lesser")
    assert np.isnan(lesser[:72]).all() and np.isnan(lesser[:, :72]).all()
    np.testing.assert_allclose(lesser[72:, 72:], nb.green_function(whole, "lesser")[72:, 72:], atol=1e-5)
    np.testing.assert_array_equal(quench(30, "kbe:memory=16").rho, whole.rho[:31])


@pytest.mark.parametrize("start", [[], ["--equilibrium", "beta=2"], ["--switch-on", 3]], ids=str)
def test_a_memory_that_is_too_short_is_warned_of_and_resumes(cli, start):
    command = ["run", "hubbard", "--size", 2, "--dt", 0.1, "--propagator", "kbe:memory=2", *start]
    for steps in (10, 25, 26, 40):
        code, printed, warned = cli(*command, "--steps", steps, "--out", "pieces.h5", "--resume")
    assert code == 0 and "take a longer memory" in warned and "Σ at the cut" in printed
    assert "take a longer memory" in cli(*command, "--steps", 40, "--out", "pieces.h5", "--resume")[2]
    assert cli(*command, "--steps", 40, "--out", "whole.h5")[0] == 0
    assert_same_run("pieces.h5", "whole.h5")


@pytest.mark.parametrize("memory", [0, -1.0, "long", True, float("nan")])
def test_a_memory_is_a_positive_time(memory):
    with pytest.raises(nb.InputError, match="memory must be a positive time"):
        quench(1, "kbe", options={"memory": memory})


def test_what_was_dropped_while_the_coupling_was_off_counts_once_it_is_on_again():
    def on_off_on(t):
        return float(1 - np.exp(-(((t - 4) / 2.5) ** 8)))

    with pytest.warns(nb.PhysicsWarning, match="take a longer memory"):
        assert quench(80, "kbe:memory=2", ramp=on_off_on).extras["sigma_at_cut"] > 0.01


def test_nothing_is_missing_once_the_coupling_is_off_for_good():
    def off(t):
        return float(np.exp(-(t**4)))

    cut, whole = quench(60, "kbe:memory=2", ramp=off), quench(60, "kbe", ramp=off)
    assert cut.extras["sigma_at_cut"] < 1e-6 and np.abs(cut.rho - whole.rho).max() < 1e-6
    assert quench(3, "kbe:memory=2").extras["sigma_at_cut"] == 0
