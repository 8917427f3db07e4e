"""The references of `fock` and `collision` are the physics that they claim to be."""

import numpy as np

import negfbench as nb


def test_fock_is_the_mean_field_of_a_system():
    fock, rng = nb.benchmarks()["fock"], np.random.default_rng(0)
    (v,), (rho,) = fock.fixed(5, rng), fock.inputs(5, rng)
    np.testing.assert_allclose(fock.reference(v, rho), nb.System(np.eye(5), nb.General(v)).mean_field(rho), atol=1e-14)


def test_collision_is_what_moves_rho_beyond_the_mean_field():
    collision, setup, dt = nb.benchmarks()["collision"], nb.cases()["hubbard"].build(4), 0.05
    (weights,) = collision.fixed(4, None)
    now = len(weights) - 1
    run = nb.propagate(setup.system, setup.rho0, dt, now + 2, "kbe")
    G = {part: nb.green_function(run, part) for part in ("lesser", "greater")}
    lesser, greater = (G[part][: now + 1, now] for part in G)
    sigma = nb.self_energy(setup.system.interaction)
    of_t = [sigma(G["greater"][now, : now + 1], lesser), sigma(G["lesser"][now, : now + 1], greater)]
    slope = np.tensordot([1, -8, 0, 8, -1], run.rho[now - 2 :], 1) / (12 * dt)
    F = setup.system.h + setup.system.mean_field(run.rho[now])
    beyond = slope + 1j * (F @ run.rho[now] - run.rho[now] @ F)
    assert np.abs(beyond).max() > 1e-3
    np.testing.assert_allclose(-collision.reference(weights, *of_t, lesser, greater), beyond, atol=2e-5)
