from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import chain, chain_case, held_once_saved
from negfbench.toolkit import unitary

X = np.diag([-1.5, -0.5, 0.5, 1.5])
TILTED = "potential = [0.5, 0, 0, 0]\n"


def kick_case(strength, system="", propagator="g1g2", time=0, steps=300):
    kick = f'[[kick]]\noperator = "x"\nstrength = {strength}\ntime = {time}\n'
    return chain_case(
        f'{system}{kick}[initial]\nequilibrium = false\n[run]\npropagator = "{propagator}"\ndt = 0.1\nsteps = {steps}'
    )


def spectrum(cli, *arguments):
    assert cli("run", *arguments, "--out", "s.h5")[::2] == (0, "")
    written = np.loadtxt("s-absorption.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(written, nb.load_run("s.h5").observables["absorption"])
    return written[:, 1]


@pytest.mark.parametrize(("strength", "propagator"), [(1e-2, "g1g2"), (1e-7, "g1g2"), (1e-4, "gkba")])
def test_any_weak_kick_gives_the_same_spectrum_without_inversion_symmetry(cli, strength, propagator):
    found = spectrum(cli, kick_case(strength, TILTED, propagator))
    assert (found.min(), found.max()) == pytest.approx((-0.065, 13.076), abs=0.01)


def test_the_stride_does_not_matter_even_across_a_resume(cli):
    whole = spectrum(cli, kick_case(1e-3))
    assert whole.max() == pytest.approx(13.305, abs=0.01)
    spectrum(cli, "c.toml", "--stride", 30, "--steps", 120, "--force")
    np.testing.assert_allclose(spectrum(cli, "c.toml", "--resume"), whole, atol=5e-3)
    assert len(nb.load_run("s.h5").times) == 11


def test_a_job_that_is_killed_in_the_unkicked_run_resumes(cli):
    command = ["run", kick_case(1e-3, TILTED, "gkba", time=1, steps=100), "--out", "s.h5"]
    with held_once_saved(command, "s-unkicked.h5"):
        pass
    assert nb.load_run("s-unkicked.h5").settings["steps_done"] < 100
    resumed = spectrum(cli, "c.toml", "--resume")
    np.testing.assert_allclose(resumed, spectrum(cli, "c.toml", "--force"), atol=1e-7)


def test_a_dt_that_folds_the_spectrum_is_warned_of(cli):
    assert "fold back into the spectrum; take a smaller dt" in cli("run", kick_case(1e-3), "--steps", 10, "--dt", 3)[2]


def test_a_kick_after_the_end_is_named(cli):
    code, _, message = cli("run", kick_case(1e-3, time=50))
    assert (code, "ends at t = 30, before the kick at t = 50" in message) == (0, True)
    assert not list(Path().glob("*unkicked*"))


def runs(potential, strength, **more):
    system, rho = chain(potential=potential)
    kicked = unitary(strength * X) @ rho @ unitary(-strength * X)
    return [nb.propagate(system, start, 0.1, 300, "g1g2", **more) for start in (kicked, rho)]


@pytest.mark.parametrize(("potential", "strength"), [(0.5, 1e-2), (0.5, 1e-4), (0.01, 1e-3)])
def test_python_takes_the_reference_and_misses_it_where_it_matters(potential, strength):
    run, reference = runs(potential, strength)
    assert nb.absorption_spectrum(run, X, strength, reference=reference)[1].min() > -0.2
    with pytest.warns(nb.PhysicsWarning, match="pass it as `reference`"):
        nb.absorption_spectrum(run, X, strength)


def test_inversion_symmetry_needs_no_reference():
    run, reference = runs(0.0, 1e-3)
    with_it, without = (nb.absorption_spectrum(run, X, 1e-3, reference=each)[1] for each in (reference, None))
    np.testing.assert_allclose(without, with_it, atol=1e-6)


def test_python_says_what_spoils_a_spectrum():
    strided, reference = runs(0.0, 1e-3, stride=30)
    with pytest.warns(nb.PhysicsWarning, match="fold back .* .stride."):
        nb.absorption_spectrum(strided, X, 1e-3, reference=reference)
    faint, fine_reference = runs(0.0, 1e-8)
    with pytest.warns(nb.PhysicsWarning, match="lost in the error of the steps"):
        nb.absorption_spectrum(faint, X, 1e-8, reference=fine_reference)
    with pytest.raises(nb.InputError, match="same dt and stride"):
        nb.absorption_spectrum(faint, X, 1e-8, reference=reference)
