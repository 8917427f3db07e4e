import signal
import threading
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import negfbench as nb
from helpers import chain, chain_case, lih, reference
from negfbench.model.samples import sample_system
from negfbench.model.system import changed, scaled
from negfbench.toolkit import jit, threads
from negfbench.toolkit import switching as switched_states

DIAGRAMS = ("second-born", "dsl")


@pytest.mark.parametrize("diagram", DIAGRAMS)
@pytest.mark.parametrize("name", ["complex", "lih"])
def test_the_reference_is_matched(name, diagram, monkeypatch):
    data = reference("pairs")
    rho0 = data[f"{name}/rho0"]
    system = nb.System(data[f"{name}/h"], nb.General(data[f"{name}/v"]), round(2 * np.trace(rho0).real))
    # One of them is switched from another determinant than that of Hartree-Fock.
    monkeypatch.setattr(switched_states, "hartree_fock", lambda system: replace(nb.hartree_fock(system), rho=rho0))
    with pytest.warns(nb.PhysicsWarning, match="too fast"):
        state = nb.equilibrium(system, "pairs", diagram=diagram, duration=float(data["switch"]))
    run = nb.propagate(system, state, 0.5, 8, "pairs", kick=data[f"{name}/kick"])
    assert np.abs(run.rho - data[f"{name}/{diagram}/rho"]).max() < 1e-6
    assert np.abs(run.energy - data[f"{name}/{diagram}/energy"]).max() < 1e-6


@pytest.mark.parametrize(("diagram", "order"), [("second-born", 3), ("dsl", 4)])
def test_the_error_falls_with_the_order_of_the_diagram(diagram, order):
    system, rho0 = sample_system("general-complex", 4)
    errors = []
    for coupling in (0.04, 0.02):
        arguments, fine = (scaled(system, coupling), rho0, 0.5, 2), {"tolerance": 1e-14}
        ours, exact = (nb.propagate(*arguments, name, options=fine) for name in (f"pairs:diagram={diagram}", "exact"))
        errors.append(np.abs(ours.rho - exact.rho).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_the_drift_of_the_energy_follows_the_tolerance():
    for tolerance in (1e-8, 1e-11):
        run = nb.propagate(*chain(1.0, potential=1.0), 0.1, 50, "pairs", options={"tolerance": tolerance})
        assert run.energy_drift < 100 * tolerance < 1e-3 * np.ptp(run.correlation_energy)


@pytest.mark.parametrize("diagram", DIAGRAMS)
@pytest.mark.parametrize("kind", ["diagonal", "symmetric"])
@pytest.mark.parametrize(("size", "dt"), [(5, 0.25), (13, 0.02)])
def test_a_lattice_moves_as_its_dense_integrals_do(size, dt, kind, diagram):
    system, rho0 = sample_system(kind, size)
    dense = changed(system, interaction=nb.General(system.interaction.dense(), symmetry=4))
    signals = {"drive": lambda t: np.sin(t) * np.diag(np.arange(size)), "ramp": np.tanh, "diagram": diagram}
    ours, theirs = (nb.propagate(each, rho0, dt, 6, "pairs", **signals) for each in (system, dense))
    np.testing.assert_allclose(ours.rho, theirs.rho, atol=1e-9)
    np.testing.assert_allclose(ours.energy, theirs.energy, atol=1e-9)


@pytest.mark.parametrize("filled", [0, 1])
def test_an_empty_or_a_full_basis_stands_still(filled):
    run = nb.propagate(changed(lih(), n_electrons=12 * filled), filled * np.eye(6), 0.5, 2, "pairs")
    np.testing.assert_allclose(run.rho[-1], filled * np.eye(6), atol=1e-12)


@pytest.mark.slow
def test_the_first_line_of_lih_is_the_exact_one():
    system = lih()
    z, state = system.operators["z"], nb.equilibrium(system, "pairs", duration=60.0)
    run, unkicked = (nb.propagate(system, state, 0.2, 400, "pairs", kick=each * z) for each in (1e-3, 0))
    energies, strengths = nb.absorption_lines(run, z, 1e-3, reference=unkicked)
    assert energies[strengths > 0.1][0] == pytest.approx(0.1329, abs=3e-4)


def test_it_refuses_all_but_one_determinant_of_a_closed_shell():
    system, rho = chain()
    with pytest.raises(nb.InputError, match="pairs starts from one determinant of a closed shell"):
        nb.propagate(system, np.eye(4) / 2, 0.1, 1, "pairs")
    with pytest.raises(nb.InputError, match="pairs does not say that it takes spin orbitals"):
        nb.propagate(nb.in_spin_orbitals(system), np.kron(np.eye(2), rho), 0.1, 1, "pairs")
    with pytest.raises(nb.InputError, match="pairs cannot start from a ground state"):
        nb.propagate(system, nb.equilibrium(system, "exact"), 0.1, 1, "pairs")


def test_near_its_singularity_it_stops_with_the_run_so_far(cli):
    case = chain_case("[initial]\noccupations = [1, 0, 1, 0]", U=2.0)
    code, _, message = cli("run", case, "--propagator", "pairs", "--steps", 2000)
    assert code == 1 and "the run stopped after" in message and "almost equally filled" in message
    assert "tolerance" not in message
    nearest, *_, farthest = np.sort(np.abs(nb.load_run("c.h5").natural_occupations[-1] - 0.5))
    assert nearest < 0.05 < farthest < 0.5


def test_it_is_named_where_the_gkba_fails_and_is_not_chosen_without_a_kick(cli):
    _, printed, warned = cli("run", "hydrogen", "--size", 6, "--dt", 0.1, "--steps", 100, "--propagator", "g1g2")
    assert "the propagator pairs keeps the occupations in [0, 1]" in warned
    for options in ([], ["--diagram", "dsl"], ["--equilibrium"], ["--option", "tolerance=1e-8"]):
        assert "pairs" not in printed + cli("run", chain_case(), "--steps", 1, *options)[1]


def test_it_is_not_named_for_a_start_that_it_refuses():
    system = changed(chain(8.0)[0], interaction=nb.General(chain(8.0)[0].interaction.dense(), symmetry=4))
    with pytest.warns(nb.PhysicsWarning, match="leave") as caught:
        nb.propagate(system, np.diag([0.98, 0.03, 0.97, 0.02]), 0.05, 400, "g1g2")
    assert "pairs" not in str(caught[0].message)


def test_a_state_that_is_far_from_rest_says_so():
    with pytest.warns(nb.PhysicsWarning, match="from rest after a switching"):
        nb.equilibrium(chain(U=-8)[0], "pairs")


@pytest.mark.parametrize("shares", [1, 3])
def test_products_of_every_shape_are_right(shares, monkeypatch):
    """The large ones go through Python: narrow, by rows and by columns."""
    matrices = import_module(f"{nb.propagators()['pairs'].evolve.__module__}.matrices")
    product, adjoint_product, rng = matrices.product, matrices.adjoint_product, np.random.default_rng(0)
    both = jit(cache=False)(lambda a, a_adjoint, b: (product(a, b), adjoint_product(a_adjoint, b)))
    monkeypatch.setattr(threads, "thread_count", lambda: shares)
    for rows, depth, columns in [*np.ndindex(4, 3, 7), (2, 40, 9), (3001, 150, 5), (151, 140, 131), (7, 100, 3203)]:
        a, b = (rng.normal(size=(m, 2 * n)).view(complex) for m, n in ((rows, depth), (depth, columns)))
        for found in both(a, a.conj().T.copy(), b):
            np.testing.assert_allclose(found, a @ b, atol=1e-11)


def test_blas_keeps_to_one_thread_in_a_step_and_gets_its_threads_back():
    seen = set()

    def drive(t):
        if t > 0.05:
            seen.add(max(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"))
        return np.zeros((4, 4))

    system, rho0 = chain()
    problem = nb.Problem(system=system, rho0=rho0, dt=0.1, steps=1, drive=drive, options={"tolerance": 1e-3})
    nb.propagate(system, rho0, 0.1, 1, "pairs")
    with threadpool_limits(2):
        assert [threads.thread_count() for _ in nb.propagators()["pairs"].evolve(problem)][-1] == 2
    assert seen == {1}


def test_ctrl_c_in_a_run_with_large_products_stays_what_it_is():
    system = nb.System(-np.eye(24, k=1) - np.eye(24, k=-1), nb.Diagonal(np.ones(24)), 24)
    rho0 = nb.hartree_fock(system).rho
    nb.propagate(system, rho0, 1e-5, 1, "pairs")
    for delay in np.linspace(0.1, 0.2, 8):
        threading.Timer(delay, signal.raise_signal, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            nb.propagate(system, rho0, 0.1, 1000, "pairs")
