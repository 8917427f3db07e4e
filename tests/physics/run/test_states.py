import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, chain
from negfbench.model.samples import sample_system
from negfbench.suites.pytest_checks import checks_by_name
from negfbench.toolkit import smooth_step

PROBE = np.diag([1.0, 0, -1, 0.5])


@pytest.mark.parametrize("family", ["diagonal", "symmetric", "general", "general-complex", "quarter"])
@pytest.mark.slow
def test_a_run_from_a_switched_state_is_the_tail_of_one_long_run(family, monkeypatch):
    if family == "quarter":
        monkeypatch.setattr(sys.modules[nb.propagators()["g1g2"].evolve.__module__], "SMALLEST_QUARTER", 2)
    system, _ = sample_system(family.replace("quarter", "general-complex"), 4)

    def pulse(t):
        return max(t, 0) ** 4 * np.exp(-t * t) * PROBE

    start, schedule = (
        nb.hartree_fock(system).rho,
        {"drive": lambda t: pulse(t - 2), "ramp": lambda t: smooth_step(t / 2)},
    )
    for name in ("g1g2", "gkba"):
        state = nb.equilibrium(system, name, duration=2)
        long, tail = (
            nb.propagate(system, start, 0.02, 160, name, **schedule),
            nb.propagate(system, state, 0.02, 60, name, drive=pulse),
        )
        for quantity in ("rho", "energy", "correlation_energy"):
            np.testing.assert_allclose(getattr(tail, quantity), getattr(long, quantity)[100:], atol=1e-6, rtol=0)


def test_slower_switching_leaves_a_state_nearer_to_rest():
    system, _ = chain(U=1.0)
    quick, slow = (nb.equilibrium(system, "g1g2", duration=duration) for duration in (3, 30))
    assert slow.residual < quick.residual / 50
    run = nb.propagate(system, quick, 1e-3, 1, "g1g2")
    assert 0.1 * quick.residual < abs(run.rho[1] - quick.rho).max() / 1e-3 < 1.01 * quick.residual


@pytest.mark.filterwarnings("ignore:the energy should be constant")
def test_the_plain_scheme_carries_initial_correlations_too():
    system, _ = chain(U=1.0)
    state = nb.equilibrium(system, "gkba", duration=10)
    plain, fine = (
        nb.propagate(system, state, 0.01, 50, kick=PROBE, options={"scheme": s}) for s in ("plain", "gregory")
    )
    assert plain.correlation_energy[0] == pytest.approx(fine.correlation_energy[0])
    assert abs(plain.rho - fine.rho).max() < 2e-3


def test_a_kick_of_the_ground_state_is_a_short_pulse():
    system, _ = chain(U=2.0)
    state, operator = nb.equilibrium(system, "exact"), PROBE + 0.5j * (np.eye(4, k=1) - np.eye(4, k=-1))
    tiny = nb.System(1e-9 * system.h, system.interaction)
    pulsed = nb.propagate(tiny, state, 1e-5, 1, "exact", drive=lambda t: 1e5 * operator)
    kicked = nb.propagate(tiny, state, 1e-5, 1, "exact", kick=operator)
    np.testing.assert_allclose(kicked.rho[1], pulsed.rho[1], atol=1e-4)
    assert kicked.correlation_energy[0] == pytest.approx(pulsed.correlation_energy[1], abs=1e-4)


def test_a_state_goes_only_where_it_fits():
    system, _ = chain()
    state = nb.equilibrium(system, "exact")
    for other, name, cause in [
        (system, "kbe", "kbe cannot start from a ground state; use exact"),
        (nb.System(system.h, system.interaction, 2), "exact", "number of electrons = 4, not 2"),
        (chain(U=0.6)[0], "exact", "the interaction has changed"),
        (nb.cases()["hubbard"].build(6).system, "exact", "N_b = 4, not 6"),
    ]:
        with pytest.raises(nb.InputError, match=cause):
            nb.propagate(other, state, 0.1, 1, name)


def test_a_plugin_that_does_not_ask_is_never_handed_a_state():
    system, _ = chain()
    gkba = nb.propagators()["gkba"]
    nb.register(nb.Propagator(name="copied", evolve=gkba.evolve, options=gkba.options))
    with pytest.raises(nb.InputError, match="copied cannot start from a switched state"):
        nb.propagate(system, nb.equilibrium(system, duration=3), 0.1, 1, "copied")
    with pytest.raises(nb.InputError, match="copied prepares no correlated state"):
        nb.equilibrium(system, "copied")
    assert not [check for check in checks_by_name(["copied"]) if check.name.startswith(("rest", "kicked"))]


def test_a_state_comes_back_from_its_file_and_damage_is_seen():
    state = nb.equilibrium(chain()[0], "kbe", beta=3)
    state.save("a b.h5")
    loaded = nb.load_state("a b.h5")
    assert (repr(loaded), loaded.settings) == (repr(state), state.settings)
    assert all(np.array_equal(loaded.arrays[name], array) for name, array in state.arrays.items())
    with h5py.File("a b.h5", "r+") as file:
        file["arrays/G"][0, 0, 0] += 1e-9
    Path("cut.h5").write_bytes(Path("a b.h5").read_bytes()[:5000])
    for path, cause in [
        ("a b.h5", "damaged"),
        ("cut.h5", "not a readable"),
        (ROOT / "tests/formats/run-v1-kbe.h5", "is a negfbench run"),
    ]:
        with pytest.raises(nb.InputError, match=cause):
            nb.load_state(path)
