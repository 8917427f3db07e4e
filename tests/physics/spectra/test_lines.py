import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import chain, chain_case, lih, reference
from negfbench.physics.spectra.absorption import Response
from negfbench.physics.spectra.lines import fit_poles
from negfbench.toolkit import smooth_step

X = np.diag([-1.5, -0.5, 0.5, 1.5])
KICK = '[initial]\nequilibrium = true\n[[kick]]\noperator = "x"\nstrength = 0.001\n'


def until(run, time):
    points = round(time / run.times[1]) + 1
    arrays = {name: getattr(run, name)[:points] for name in ("times", "rho", "energy", "correlation_energy")}
    return nb.Run(**arrays, settings=run.settings)


@pytest.mark.slow
def test_the_lines_of_lih_are_those_of_fci_within_their_uncertainties():
    system, data = lih(), reference("pairs")
    z, energies, strengths = system.operators["z"], data["lih/lines"], data["lih/strengths"]
    run = nb.propagate(system, nb.equilibrium(system, "exact"), 0.2, 1000, "exact", kick=1e-3 * z)
    with pytest.warns(nb.PhysicsWarning, match="too soon"):
        short = nb.absorption_lines(until(run, 20), z, 1e-3)
    assert "not resolved" in repr(short)
    for time, fewest in ((20, 1), (50, 4), (200, 9)):
        lines = short if time == 20 else nb.absorption_lines(until(run, time), z, 1e-3)
        nearest = np.abs(lines.energies[:, None] - energies).argmin(axis=1)
        # The reference leaves out weaker and higher lines.
        listed = (lines.strengths > 3e-3) & (lines.energies < 3)
        assert listed.sum() >= fewest
        assert (np.abs(lines.energies - energies[nearest]) <= lines.energy_errors)[listed].all()
        assert (np.abs(lines.strengths - strengths[nearest]) <= lines.strength_errors)[listed].all()
    found, weights = lines
    assert found[weights > 0.1] == pytest.approx(energies[strengths > 0.1], abs=5e-4)
    assert weights[weights > 0.1] == pytest.approx(strengths[strengths > 0.1], rel=0.03)
    assert lines.energy_errors[weights > 0.1].max() < 5e-4


def response(signal, duration=100.0, time=0.0, width=0.0, spacing=0.1):
    delays = np.arange(0, duration + time, spacing) - time
    return Response(values=-signal(delays), spacing=spacing, strength=1.0, time=time, width=width, spread=1.0)


@pytest.mark.parametrize("seed", range(4))
def test_uncertainties_cover_crowded_and_noisy_lines(seed):
    rng = np.random.default_rng(seed)
    energies, strengths = rng.uniform(0.4, 3, 25), 10 ** rng.uniform(-3, 0, 25)
    for duration in (30, 100, 400):
        exact = response(lambda t: (strengths / energies) @ np.sin(np.outer(energies, t)), duration)
        exact.values[1:] += 1e-7 * rng.normal(size=len(exact.values) - 1)
        table = exact.lines
        for energy, strength, energy_error, strength_error, _ in table[table[:, -1] == 1]:
            distances = np.abs(energies - energy)
            assert distances.min() <= energy_error
            # Lines that are closer than π / T may count as one.
            merged = strengths[np.argsort(distances)][: max(1, np.sum(distances < np.pi / duration))]
            assert np.abs(np.cumsum(merged) - strength).min() <= strength_error
    assert table[table[:, -1] == 1, 1].sum() == pytest.approx(strengths.sum(), rel=0.15)


@pytest.mark.parametrize("width", [0.0, 0.8])
def test_neither_the_window_nor_the_width_of_the_kick_shifts_a_peak(width):
    from scipy.special import erfc

    def signal(t):
        if not width:
            return np.sin(0.9 * t) / 0.9
        # sin ωt from t = 0 on, smeared by the Gaussian.
        smeared = np.exp(0.9j * t - (0.9 * width) ** 2 / 2) * erfc(-(t / width + 0.9j * width) / 2**0.5) / 2
        return smeared.imag / 0.9

    short = response(signal, 20.0, time=6 * width, width=width)
    omega, spectrum = short.curve
    assert omega @ spectrum / spectrum.sum() == pytest.approx(0.9, abs=1e-3)
    assert np.trapezoid(spectrum, omega) == pytest.approx(1, abs=3e-3)
    assert short.lines[0, :2] == pytest.approx([0.9, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("signal", "doubt"),
    [
        (lambda t: np.sin(t) + 0.3 * np.sin(0.13 * t), None),
        (lambda t: 0 * t, "excites nothing"),
        (lambda t: np.sin(t) * np.exp(0.01 * t), "grows"),
        (lambda t: np.sin(t) + 0.003 * t, "drifts"),
        (lambda t: np.sin(0.05 * t), "too soon"),
        (lambda t: np.sin(t) + 0.01 * np.sin(40 * t), "fold back"),
    ],
)
def test_a_response_that_is_no_sum_of_lines_is_doubted(signal, doubt):
    found = response(signal).doubt()
    assert doubt in str(found) if doubt else found is None


def test_a_default_spectrum_is_long_enough_and_a_short_one_says_so(cli):
    system = nb.cases()["hubbard"].build(2).system
    nb.System(system.h, nb.Diagonal([1.0, 1.0]), 2, operators={"x": np.diag([-0.5, 0.5])}).save("dimer.npz")
    Path("d.toml").write_text(f'[system]\nnpz = "dimer.npz"\n{KICK}')
    code, printed, warned = cli("run", "d.toml", "--propagator", "exact", "--json")
    # From the ground state of the dimer to its odd singlet, at U.
    line = (1 + 17**0.5) / 2
    omega, spectrum = nb.load_run("d.h5").observables["absorption"].T
    assert (code, warned, omega[spectrum.argmax()]) == (0, "", pytest.approx(line, rel=2e-3))
    assert json.loads(printed)["runs"][0]["absorption_lines"][0]["energy"] == pytest.approx(line, abs=1e-6)
    assert "too soon for a spectrum" in cli("run", "d.toml", "--propagator", "exact", "--steps", 30)[2]


def test_the_command_prints_and_stores_the_lines_of_each_propagator(cli):
    code, printed, _ = cli("run", chain_case(KICK), "--propagator", "g1g2,exact", "--dt", 0.2, "--steps", 200)
    strongest = [
        max(nb.load_run(f"c-{name}.h5").observables["absorption_lines"], key=lambda line: line[1])
        for name in ("g1g2", "exact")
    ]
    (row,) = [line for line in printed.splitlines() if line.strip().startswith("1.3")]
    assert code == 0
    assert [float(word) for word in row.split()[::6]] == pytest.approx([line[0] for line in strongest], abs=0.01)
    assert f"absorption,{strongest[1][0]}," in Path("c-exact-lines.csv").read_text()


@pytest.fixture(scope="module")
def at_rest():
    system, _ = chain()
    return nb.propagate(system, nb.equilibrium(system, "kbe", beta=50.0), 0.1, 150, "kbe")


def test_the_first_removal_energy_of_a_chain_is_that_of_exact_diagonalisation(at_rest):
    energies, weights = nb.spectral_lines(at_rest, part="removal")
    assert (energies[-1], weights.sum()) == (pytest.approx(-0.3799, abs=1e-3), pytest.approx(2, abs=0.05))
    # Particles and holes mirror one another about U / 2.
    assert nb.spectral_lines(at_rest, "addition").energies[0] == pytest.approx(0.5 - energies[-1], abs=1e-4)


def test_lines_are_fitted_after_a_ramp_has_ended():
    run = nb.propagate(*chain(), 0.1, 300, "kbe", ramp=lambda t: smooth_step(t / 15))
    energies, weights = nb.spectral_lines(run, "removal")
    assert energies[weights > 0.5][-1] == pytest.approx(-0.3799, abs=1e-3)


def test_parts_and_orbitals_add_up_to_the_spectral_function(at_rest):
    omega, total = nb.spectral_function(at_rest)
    removal, addition = (nb.spectral_function(at_rest, part)[1] for part in ("removal", "addition"))
    np.testing.assert_allclose(removal + addition, total, atol=1e-12)
    assert np.trapezoid(removal, omega) == pytest.approx(2, abs=1e-6)
    assert removal[omega > 1.2].max() < 1e-2
    np.testing.assert_allclose(sum(nb.spectral_function(at_rest, orbital=i)[1] for i in range(4)), total, atol=1e-12)
    lowest = 1j * np.linalg.eigh(chain()[0].h)[1][:, 0]
    energies, weights = nb.spectral_lines(at_rest, orbital=lowest)
    assert energies[weights > 0.5] == pytest.approx([-1.366], abs=5e-3)
    for bad in ({"part": "occupied"}, {"orbital": 4}, {"orbital": [1, 0]}, {"orbital": "a"}):
        with pytest.raises(nb.InputError, match=next(iter(bad))):
            nb.spectral_lines(at_rest, **bad)


def test_the_command_prints_the_first_ionisation_energy(cli):
    printed = cli("run", chain_case(), "--equilibrium", "beta=50", "--dt", 0.1, "--steps", 100)[1]
    (line,) = [each for each in printed.splitlines() if each.startswith("first ionisation energy")]
    assert float(line.split()[3]) == pytest.approx(0.3799, abs=1e-3)
    assert "not resolved" in cli("run", "c.toml", "--propagator", "kbe", "--steps", 3)[1]


def test_two_lines_that_are_only_just_apart_come_as_one():
    table = response(lambda t: 3 * np.sin(t) + 3 * np.sin(1.001 * t) + np.sin(3 * t) / 3, 50.0).lines
    assert table[table[:, -1] == 1, 1].sum() == pytest.approx(7, rel=0.01)


def test_deep_levels_do_not_fold_back():
    system = nb.System(chain()[0].h - 80 * np.eye(4), nb.Diagonal([0.5] * 4), 4)
    run = nb.propagate(system, nb.equilibrium(system, "kbe", beta=50.0), 0.1, 100, "kbe")
    omega, occupied = nb.spectral_function(run, "removal")
    assert nb.spectral_lines(run, "removal").energies[-1] == pytest.approx(-80.3799, abs=1e-3)
    assert omega @ occupied / occupied.sum() == pytest.approx(-80.9, abs=0.05)


def test_a_warm_empty_level_is_not_the_first_ionisation(cli):
    printed = cli("run", chain_case(U=0.1), "--equilibrium", "beta=3", "--dt", 0.1, "--steps", 150, "--json")[1]
    assert json.loads(printed)["runs"][0]["ionisation_energy"] == pytest.approx(0.57, abs=0.01)


def test_a_green_function_that_grows_is_doubted(at_rest):
    delays = np.concatenate([np.arange(step, -1, -1) for step in range(151)])
    extras = {name: triangle * 1.02 ** delays[:, None, None] for name, triangle in at_rest.extras.items()}
    with pytest.warns(nb.PhysicsWarning, match="grows"):
        nb.spectral_lines(replace(at_rest, extras=extras))


def test_a_kick_that_is_too_wide_for_the_main_line_says_so():
    case = chain_case(KICK + "time = 12\nwidth = 2")
    with pytest.warns(nb.PhysicsWarning, match=r"reaches only ω = 1\.25"):
        nb.run_case(case, propagator="exact", dt=0.2, steps=250)


@pytest.mark.slow
def test_the_bands_of_a_long_signal_lose_no_line_and_repeat_none():
    times, energies = 0.2 * np.arange(24_001), np.linspace(0.3, 14, 50)
    poles = fit_poles(np.sin(np.outer(times, energies)).sum(axis=1), 0.2)
    assert np.sort(poles.z[np.abs(poles.amplitudes) > 0.1].real) == pytest.approx(energies, abs=1e-8)
    for phase in range(10):
        on_an_edge = fit_poles(np.sin(np.pi * times[:401] + phase), 0.2)
        assert np.sum(np.abs(on_an_edge.z - np.pi) < 1e-6) == 1
    early = times[:5001]
    damped = fit_poles(np.sin(early) + np.sin(3 * early) * np.exp(-0.1 * early), 0.2)
    assert np.abs(damped.z - (3 - 0.1j)).min() < 1e-3


def test_the_drift_of_a_coarse_step_is_not_taken_for_the_ramp():
    system, rho0 = chain()
    run = nb.propagate(system, rho0, 0.15, 200, "kbe", ramp=lambda t: smooth_step(t / 10))
    energies, weights = nb.spectral_lines(run, "removal")
    assert energies[weights > 0.5] == pytest.approx([-1.366, -0.3799], abs=0.01)


def test_a_line_that_emits_and_a_kick_that_excites_nothing_are_warned_of():
    system, x = nb.System(np.diag([0, 1]), nb.Diagonal([0, 0])), np.array([[0, 1], [1, 0]])
    excited = nb.propagate(system, np.diag([0, 1]), 0.2, 300, "g1g2", kick=1e-3 * x)
    reference = nb.propagate(system, np.diag([0, 1]), 0.2, 300, "g1g2")
    with pytest.warns(nb.PhysicsWarning, match="negative strength"):
        nb.absorption_lines(excited, x, 1e-3, reference=reference)
    with pytest.warns(nb.PhysicsWarning, match="excites nothing"):
        nb.absorption_lines(reference, x, 1e-3)
