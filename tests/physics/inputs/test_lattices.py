"""The honeycomb, vector potentials, and what a run records of them."""

from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import write
from negfbench.physics.inputs.case_file import read_case_file, read_case_system


def case(system, more="", name="c.toml"):
    return write(name, f"[system]\n{system}\n{more}")


def test_a_periodic_honeycomb_has_the_bands_of_graphene():
    text = 'lattice = "honeycomb"\nsites = [3, 4]\nperiodic = true\nU = [1, 2]\npotential = [0.5, -0.5]'
    system = read_case_system(Path(case(text)))
    k_x, k_y = 2 * np.pi * np.indices((3, 4)) / [[[3]], [[4]]]
    band = np.hypot(0.5, np.abs(1 + np.exp(1j * k_x) + np.exp(1j * k_y))).ravel()
    assert np.linalg.eigvalsh(system.h) == pytest.approx(np.sort([*band, *-band]))
    assert system.cells == (3, 4) and system.interaction.U.tolist() == [1, 2] * 12


@pytest.mark.parametrize(
    ("lattice", "direction", "propagator"),
    [
        ('lattice = "chain"\nsites = 4', [1], "g1g2"),
        ('lattice = "square"\nsites = [2, 2]\npotential = [0, 0.3, 1, 2]', [3, 4], "exact"),
        ('lattice = "honeycomb"\nsites = [1, 2]', [-3, 4], "gkba"),
        ('lattice = "chain"\nsites = 2\nspin_orbitals = true', [-1], "kbe"),
    ],
)
def test_on_an_open_lattice_a_vector_potential_is_a_gauge_and_the_current_moves_the_dipole(
    lattice, direction, propagator
):
    """Switching on A at once is the kick exp(−i A · r), and d⟨r⟩/dt is the current of all sites."""
    system, unit = f"{lattice}\nU = 1\nelectrons = 2", np.array(direction) / np.linalg.norm(direction)
    rest = "[initial]\nequilibrium = false\n[output]\nspectrum = false\n[run]\ndt = 0.01\nsteps = 60"
    kicks = "".join(
        f'[[kick]]\noperator = "{axis}"\nstrength = {0.4 * part}\n' for axis, part in zip("xy", unit, strict=False)
    )
    light, kicked = (
        nb.run_case(case(system, events + rest), propagator=propagator)
        for events in (f"[[quench]]\ndirection = {direction}\nstrength = 0.4\n", kicks)
    )
    assert light.energy == pytest.approx(kicked.energy, abs=1e-7) and np.ptp(light.occupations, axis=0).max() > 0.01
    sites = light.rho.shape[1] / (2 if "spin" in lattice else 1)
    for axis in "xy"[: len(unit)]:
        current = light.observables[f"current_{axis}"]
        assert current == pytest.approx(kicked.observables[f"current_{axis}"], abs=1e-7)
        assert np.gradient(light.observables[f"<{axis}>"], 0.01)[1:-1] == pytest.approx(sites * current[1:-1], abs=1e-3)


def test_the_work_of_a_pulse_is_that_of_its_field_on_the_current():
    pulse = "[[pulse]]\ndirection = [1, 0]\namplitude = 0.7\ntime = 1\nwidth = 0.3\nfrequency = 2\n"
    system = 'lattice = "honeycomb"\nsites = [2, 2]\nperiodic = true\nU = 1\nelectrons = 8'
    run = nb.run_case(case(system, pulse), equilibrium={"beta": 3}, dt=0.01, steps=150)
    A = 0.7 * np.exp(-(((run.times - 1) / 0.3) ** 2) / 2) * np.cos(2 * (run.times - 1))
    work = -8 * np.trapezoid(run.observables["current_x"], A)
    assert run.energy[-1] - run.energy[0] == pytest.approx(work, rel=2e-3) and work > 0.1


def test_the_double_occupancy_of_a_dimer_is_the_exact_one():
    run = nb.run_case(
        case('lattice = "chain"\nsites = 2\nU = 3\nelectrons = 2'), propagator="exact", equilibrium=True, steps=2
    )
    assert run.observables["double_occupancy"] == pytest.approx([(1 - 3 / 5) / 4] * 3)


def test_photoemission_finds_each_filled_level_at_its_own_k_with_the_probes_width():
    k = 2 * np.pi * np.arange(5) / 5
    waves, levels, filled = (
        np.exp(1j * np.outer(np.arange(5), k)) / 5**0.5,
        30 - np.cos(k - 0.4),
        np.array([1, 0.5, 0, 0, 0.2]),
    )
    system = nb.System(waves * levels @ waves.conj().T, nb.Diagonal(np.zeros(5)), cells=5)
    run = nb.propagate(system, waves * filled @ waves.conj().T, 0.2, 120, "kbe", stride=4)
    omega, signal = nb.photoemission(run, 12, 2, by_momentum=True)
    expected = filled[:, None] * 2 / np.pi**0.5 * np.exp(-((2 * (omega - levels[:, None])) ** 2))
    np.testing.assert_allclose(signal, expected, atol=1e-7)
    np.testing.assert_allclose(nb.photoemission(run, 12, 2)[1], expected.sum(axis=0), atol=1e-7)
    for time, width, message in [(2, 1, "only from 0 to 24"), (22, 1, "only from 0 to 24"), (12, 0.1, "less than")]:
        with pytest.raises(nb.InputError, match=message):
            nb.photoemission(run, time, width)


@pytest.mark.parametrize(
    ("system", "event", "message"),
    [
        ('lattice = "ring"\nsites = 4', 'direction = "y"', "quench.direction"),
        ('lattice = "ring"\nsites = 4', "direction = [1, 0]", r"must have shape \(1\)"),
        ('lattice = "ring"\nsites = 4', "direction = [0]", "must not be zero"),
        ('lattice = "chain"\nsites = 4', 'direction = "x"\noperator = "x"', "at most one of"),
        ('lattice = "matrix"\nhopping = [[0, 1], [1, 0]]', 'direction = "x"', "needs the bonds"),
        ('lattice = "honeycomb"\nsites = 4', 'direction = "x"', "must be its two sides"),
    ],
)
def test_a_slip_in_a_direction_is_named(system, event, message):
    with pytest.raises(nb.InputError, match=message):
        read_case_file(Path(case(f"{system}\nU = 1", f"[[quench]]\n{event}")))
