import shutil
import sys
import tracemalloc
from itertools import count

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import negfbench as nb
from helpers import GKBA_TRACES, ROOT, assert_same_run, reference_errors
from negfbench.model.samples import FAMILIES, sample_system
from negfbench.toolkit import AdaptiveStepper, adams_march, threads
from negfbench.toolkit.multistep import unitary


@pytest.mark.parametrize("name", GKBA_TRACES)
def test_whole_reference_traces_with_default_settings(name):
    assert max(reference_errors(name, until=50, propagator="g1g2")) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
def test_mixed_states_agree_with_gkba(family):
    system, rho0 = sample_system(family, 5)
    mixed = 0.7 * rho0 + 0.1 * np.eye(5)
    ours, theirs = (nb.propagate(system, mixed, 0.01, 50, name, ramp=np.cos) for name in ("g1g2", "gkba"))
    np.testing.assert_allclose(ours.rho, theirs.rho, atol=1e-6)
    np.testing.assert_allclose(ours.energy, theirs.energy, atol=1e-6)


def test_the_tolerance_controls_the_error():
    errors = [reference_errors("driven", 4, propagator="g1g2", options={"tolerance": t})[0] for t in (1e-5, 1e-10)]
    assert errors[1] < 1e-9 < errors[0] < 1e-3


@pytest.mark.parametrize("propagator", ["g1g2", "exact"])
@pytest.mark.parametrize("shape", ["gaussian", "square"])
def test_a_short_pulse_after_a_long_calm_is_not_stepped_over(propagator, shape):
    x, rho0, width = np.array([[0, 1], [1, 0]]), np.diag([1, 0]), 0.004

    def drive(t):
        if shape == "square":
            return 0.3 * x * (abs(t - 17.31) < width) / (2 * width)
        return 0.3 * x * np.exp(-(((t - 17.31) / width) ** 2)) / (width * np.sqrt(np.pi))

    run = nb.propagate(nb.System(np.zeros((2, 2)), nb.Diagonal([0, 0])), rho0, 1.0, 20, propagator, drive=drive)
    np.testing.assert_allclose(run.rho[-1], unitary(0.3 * x) @ rho0 @ unitary(-0.3 * x), atol=1e-5)


def test_a_sudden_switch_of_the_correlation_only_delays_the_motion():
    system, _ = sample_system("general", 3)
    rho0 = nb.hartree_fock(system).rho
    prompt = nb.propagate(system, rho0, 0.1, 10, "g1g2")
    delayed = nb.propagate(system, rho0, 0.1, 20, "g1g2", ramp=lambda t: t >= 1)
    np.testing.assert_allclose(delayed.rho[10:], prompt.rho, atol=1e-5)


def test_deep_core_levels():
    system, _ = sample_system("general", 4)
    deep = nb.System(system.h + np.diag([-20, -1, 0, 1]), nb.General(system.interaction.v / 2), 4)
    run = nb.propagate(deep, nb.hartree_fock(deep).rho, 0.5, 40, "g1g2")
    assert run.energy_drift < 1e-5


def test_memory_does_not_grow_with_the_length_of_the_run():
    setup, peaks = nb.cases()["ohno"].build(8), []
    for steps in (200, 200, 2000):
        tracemalloc.start()
        nb.propagate(setup.system, setup.rho0, 0.005, steps, "g1g2", stride=steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_a_breakdown_keeps_every_point_before_it():
    with pytest.raises(nb.BlowUp, match="huge value in the drive") as caught:
        nb.propagate(*sample_system("diagonal", 3), 0.1, 20, "g1g2", drive=lambda t: np.diag([1e30 * (t > 0.55), 0, 0]))
    assert caught.value.run.times[-1] == pytest.approx(0.5)


def test_it_takes_no_kernel_and_says_so():
    with pytest.raises(nb.InputError, match="takes no kernel"):
        nb.propagate(*sample_system("general", 3), 0.1, 2, "g1g2", "gemm")


@pytest.fixture
def quarter_from(monkeypatch):
    plugin = sys.modules[nb.propagators()["g1g2"].evolve.__module__]
    return lambda size: monkeypatch.setattr(plugin, "SMALLEST_QUARTER", size)


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_quarter_of_the_correlator_gives_the_same_run(quarter_from, family, size):
    system, rho0 = sample_system(family, size)
    arguments = {"rho0": 0.7 * rho0 + 0.1 * np.eye(size), "ramp": np.cos, "options": {"tolerance": 1e-11}}
    whole = nb.propagate(system, dt=0.1, steps=6, propagator="g1g2", **arguments)
    quarter_from(1)
    quarter = nb.propagate(system, dt=0.1, steps=6, propagator="g1g2", **arguments)
    np.testing.assert_allclose(quarter.rho, whole.rho, atol=1e-9)
    np.testing.assert_allclose(quarter.correlation_energy, whole.correlation_energy, atol=1e-9)


def test_the_quarter_meets_the_reference_trace(quarter_from):
    quarter_from(1)
    assert max(reference_errors("methane", until=10, propagator="g1g2")) < 1e-6


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes_as_a_quarter(quarter_from, cli, version):
    """Version 1 holds the whole correlator."""
    command = ["run", "methane", "--size", 6, "--propagator", "g1g2", "--steps"]
    assert cli(*command, 60, "--out", "unbroken.h5")[0] == 0
    quarter_from(1)
    shutil.copy(ROOT / f"tests/formats/methane-v{version}-g1g2.h5", "r.h5")
    assert [cli(*command, steps, "--out", "r.h5", "--resume")[0] for steps in (40, 60)] == [0, 0]
    assert_same_run("r.h5", "unbroken.h5", extended=True)


@pytest.mark.parametrize("family", ["general", "general-complex"])
@pytest.mark.parametrize(("count", "most"), [(1, 100), (8, 170)])
def test_a_large_correlator_takes_no_more_memory_than_is_declared(family, count, most):
    system, rho0 = sample_system(family, 24)
    nb.propagate(system, rho0, 1e-5, 1, "g1g2")
    with threadpool_limits(count):
        declared = nb.propagators()["g1g2"].memory(nb.Problem(system=system, rho0=rho0, dt=1, steps=1))
        tracemalloc.start()
        nb.propagate(system, rho0, 1e-5, 1, "g1g2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < declared < most * 24**4


def test_threads_keep_the_callers_treatment_of_overflow():
    with threadpool_limits(2), np.errstate(over="raise"):
        assert threads.in_threads(lambda *_: np.geterr()["over"], 2, 1e9) == ["raise", "raise"]


def test_threads_share_the_cubes_and_leave_blas_as_it_was(quarter_from, monkeypatch):
    quarter_from(1)
    alone = nb.propagate(*sample_system("general-complex", 7), 0.1, 2, "g1g2")
    monkeypatch.setattr(threads, "FLOPS_PER_THREAD", 1)
    with threadpool_limits(3):
        before = threadpool_info()
        shared = nb.propagate(*sample_system("general-complex", 7), 0.1, 2, "g1g2")
        assert threadpool_info() == before
    np.testing.assert_allclose(shared.rho, alone.rho, atol=1e-12)


@pytest.mark.parametrize("diagram", ["gw", "t-matrix", "dsl"])
@pytest.mark.parametrize("family", ["symmetric", "general", "general-complex"])
def test_threads_share_the_passes_and_products_of_each_diagram(family, diagram, monkeypatch):
    arguments = (*sample_system(family, 10), 0.02, 1, f"g1g2:diagram={diagram}")
    with threadpool_limits(1):
        alone = nb.propagate(*arguments)
    monkeypatch.setattr(threads, "FLOPS_PER_THREAD", 1)
    monkeypatch.setattr(adams_march, "LARGE", 1)
    with threadpool_limits(3):
        shared = nb.propagate(*arguments)
    np.testing.assert_allclose(shared.rho, alone.rho, atol=1e-12)
    np.testing.assert_allclose(shared.correlation_energy, alone.correlation_energy, atol=1e-12)


@pytest.mark.parametrize("entries", [1, adams_march.LARGE])
def test_a_step_that_gave_nan_leaves_no_trace(entries):
    calls = count()

    def rate(t, y, _):
        return y * (np.nan if next(calls) == 1 else -1j)

    system, rho0 = sample_system("diagonal", 2)
    problem = nb.Problem(system=system, rho0=rho0, dt=1.0, steps=1, options={"tolerance": 1e-10})
    *_, (_, values) = AdaptiveStepper(problem, rate, np.ones(entries))
    assert next(calls) > 2
    np.testing.assert_allclose(values[-1], np.exp(-1j), atol=1e-8)
