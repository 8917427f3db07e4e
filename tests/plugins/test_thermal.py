import numpy as np
import pytest

import negfbench as nb
from helpers import chain, reference
from negfbench.model.samples import sample_system


def reference_state(kind):
    data = {key.partition("/")[2]: value for key, value in reference("thermal").items() if key.startswith(kind)}
    system = nb.System(data["h"], getattr(nb, kind.capitalize())(data["interaction"]))
    return system, nb.equilibrium(system, "kbe", beta=float(data["beta"]), mu=float(data["mu"])), data


@pytest.mark.parametrize("kind", ["diagonal", "general"])
def test_the_state_is_the_reference(kind):
    _, state, data = reference_state(kind)
    for name in ("rho", "energy", "correlation_energy"):
        np.testing.assert_allclose(getattr(state, name), data[name], atol=1e-8, rtol=0)


def test_a_quench_is_that_of_nessi_whether_by_drive_or_by_system():
    system, state, data = reference_state("diagonal")
    raised = np.diag([2.0, 0, 0, 0])
    driven = nb.propagate(system, state, 0.04, 100, "kbe", drive=lambda t: raised)
    np.testing.assert_allclose(driven.occupations[::25, 0], data["first_site_after_quench"], atol=1e-6, rtol=0)
    other = nb.propagate(nb.System(system.h + raised, system.interaction), state, 0.04, 10, "kbe")
    np.testing.assert_allclose(other.rho, driven.rho[:11], atol=1e-13)


def test_hydrogen_has_the_published_energy():
    state = nb.equilibrium(nb.cases()["hydrogen"].build(10).system, "kbe", beta=100)
    assert state.energy == pytest.approx(-5.37112, abs=5e-5)


@pytest.mark.slow
def test_it_stays_at_rest_and_the_drift_falls_at_fourth_order():
    system, _ = chain(U=1.0)
    state = nb.equilibrium(system, "kbe", beta=20)
    coarse, fine = (abs(nb.propagate(system, state, 20 / n, n, "kbe").rho - state.rho).max() for n in (250, 500))
    assert fine < min(1e-6, coarse / 16)


@pytest.mark.parametrize(("electrons", "beta"), [(4, 40), (2, 3), (6, 1)])
def test_a_ring_with_degenerate_levels_gets_its_electrons(electrons, beta):
    ring = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    system = nb.System(ring, nb.Diagonal([2.0] * 4), electrons)
    state = nb.equilibrium(system, "kbe", beta=beta)
    np.testing.assert_allclose(state.rho.diagonal(), electrons / 8, atol=1e-8)
    at_that_level = nb.equilibrium(system, "kbe", beta=beta, mu=state.settings["mu"])
    assert at_that_level.energy == pytest.approx(state.energy, abs=1e-7)


@pytest.mark.parametrize(("U", "beta", "energy"), [(2, 200, -2.5135), (4, 100, -1.2975), (2, 1000, -2.5135)])
def test_a_cold_ring_is_not_given_a_solution_with_negative_spectral_weight(U, beta, energy):
    ring = -np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
    state = nb.equilibrium(nb.System(ring, nb.Diagonal([U] * 4), 4), "kbe", beta=beta)
    assert np.linalg.eigvalsh(state.arrays["G"]).max() < 1e-8
    assert state.energy == pytest.approx(energy, abs=2e-4)


def test_strong_coupling_stays_at_rest_on_the_default_grid():
    system, _ = chain(U=4.0)
    state = nb.equilibrium(system, "kbe", beta=20)
    assert abs(nb.propagate(system, state, 0.05, 120, "kbe").rho - state.rho).max() < 1e-3


def test_a_loose_tolerance_still_meets_the_electron_count():
    system = nb.System(-np.eye(6, k=1) - np.eye(6, k=-1), nb.Diagonal([4.0] * 6), 4)
    assert np.trace(nb.equilibrium(system, "kbe", beta=5, tolerance=1e-2).rho) == pytest.approx(2, abs=1e-4)


def test_complex_orbitals_give_the_state_of_real_ones():
    system, _ = sample_system("general", 4)
    u = np.linalg.eigh(system.h)[1]
    v = np.einsum("ai,bj,abcd,ck,dl->ijkl", u.conj(), u.conj(), system.interaction.v, u, u)
    turned = nb.System(u.conj().T @ system.h @ u, nb.General(v, symmetry=4), 4)
    ours, theirs = (nb.equilibrium(each, "kbe", kernel="einsum", beta=6) for each in (system, turned))
    np.testing.assert_allclose(u @ theirs.rho @ u.conj().T, ours.rho, atol=1e-8)


def test_a_kernel_that_rounds_converges_too():
    system = nb.cases()["hydrogen"].build(4).system
    exact, single = (nb.equilibrium(system, "kbe", kernel, beta=30) for kernel in ("gemm", "gemm:precision=single"))
    assert single.settings["approximate"]
    assert single.energy == pytest.approx(exact.energy, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mu": 0}, "needs an inverse temperature"),
        ({"beta": -1}, "beta must be a number"),
        ({"beta": float("nan")}, "beta must be a number"),
        ({"beta": 5, "mu": "x"}, "mu must be a number"),
        ({"beta": 1e9}, "past the limit"),
        ({"beta": 5, "iterations": 2}, "did not converge: after 2 iterations"),
        ({"beta": 5, "duration": 3}, "that is for"),
        ({"betta": 5}, "did you mean 'beta'"),
    ],
)
def test_bad_requests_get_their_cause(options, cause):
    with pytest.raises(nb.InputError, match=cause):
        nb.equilibrium(chain()[0], "kbe", **options)
