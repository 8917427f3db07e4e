import json
import re
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import chain, chain_case

X = np.diag([-1.5, -0.5, 0.5, 1.5])
PULSE = '[[pulse]]\noperator = "x"\namplitude = 10\ntime = 1\nwidth = 0.01\n'
RING = "&FCI NORB=6 NELEC=6 /\n" + "".join(f"2 {i} {i} {i} {i}\n-1 {i} {i % 6 + 1} 0 0\n" for i in range(1, 7))


def quench(*times):
    return "".join(f"[[quench]]\noperator = [2, 0, 0, -2]\ntime = {time}\n" for time in times)


@pytest.mark.parametrize(
    ("events", "U"),
    [
        (PULSE, 0.5),
        (quench(1.02), 1),
        (quench(1.0237), 0.2),
        (quench(1 / 3, 0.5), 0.2),
        ('[[pulse]]\noperator = "x"\namplitude = 3\ntime = 2\nwidth = 0.5\nfrequency = 40', 0.5),
        ("[switching]\nduration = 0.1", 0.5),
    ],
    ids=["pulse", "quench", "odd time", "two quenches", "carrier", "switching"],
)
@pytest.mark.slow
def test_the_default_dt_resolves_what_happens(cli, events, U):
    assert cli("run", chain_case(events, U), "--propagator", "gkba,g1g2", "--equilibrium=false")[::2] == (0, "")
    fixed, adaptive = nb.load_run("c-gkba.h5"), nb.load_run("c-g1g2.h5")
    assert fixed.times[-1] == pytest.approx(10, abs=0.05)
    np.testing.assert_allclose(fixed.rho, adaptive.rho, atol=2e-5)
    if events == PULSE:
        assert fixed.energy[-1] - fixed.energy[0] == pytest.approx(0.1378, abs=1e-4)


def test_the_default_dt_resolves_a_strong_interaction(cli):
    assert cli("run", chain_case(U=20), "--propagator", "gkba,g1g2")[0] == 0
    np.testing.assert_allclose(nb.load_run("c-gkba.h5").rho, nb.load_run("c-g1g2.h5").rho, atol=1e-4)


@pytest.mark.parametrize(
    ("events", "U", "propagator", "doubt"),
    [
        (PULSE, 0.5, "gkba", "the drive; try a smaller dt, such as 0.005"),
        (
            quench(1.02),
            1,
            "kbe",
            "t = 1.02 falls between two steps of dt = 0.05; try a dt that divides that time, such as 0.02",
        ),
        ("", 14, "gkba", "does not resolve the interaction"),
        (PULSE.replace("0.01", "1e-4"), 0.5, "g1g2", "a pulse of width 0.0001"),
    ],
    ids=["pulse", "quench", "interaction", "adaptive"],
)
def test_a_given_dt_that_does_not_is_warned_of(cli, events, U, propagator, doubt):
    assert doubt in cli("run", chain_case(events, U), "--dt", 0.05, "--steps", 30, "--propagator", propagator)[2]


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: t >= 1.02,
        lambda t: t >= 1.001,
        lambda t: 1e-3 * np.exp(-(((t - 1) / 0.01) ** 2)),
        lambda t: np.sin(90 * t),
    ],
)
def test_a_drive_in_python_is_sampled(shape):
    with pytest.warns(nb.PhysicsWarning, match="does not resolve the drive"):
        nb.propagate(*chain(), 0.05, 30, drive=lambda t: shape(t) * X)
    nb.propagate(*chain(), 0.05, 30, "g1g2", drive=lambda t: shape(t) * X)


@pytest.mark.parametrize("shape", [lambda t: t >= 1.05, lambda t: 1, lambda t: np.exp(-(((t - 1) / 0.05) ** 2) / 2)])
def test_a_resolved_drive_draws_no_warning(shape):
    fixed, adaptive = (
        nb.propagate(*chain(), 0.05, 30, name, drive=lambda t: shape(t) * X) for name in ("gkba", "g1g2")
    )
    np.testing.assert_allclose(fixed.rho, adaptive.rho, atol=1e-4)


def test_the_advice_for_a_sudden_start_helps(cli):
    Path("ring.fcidump").write_text(RING)
    for propagator in ("gkba", "g1g2"):
        message = cli("run", "ring.fcidump", "--propagator", propagator)[2]
        assert "smaller" not in message
    advised = int(re.search(r"--switch-on (\d+)", message)[1])
    code, out, message = cli("run", "ring.fcidump", "--switch-on", advised, "--json")
    assert (code, message, json.loads(out)["runs"][0]["switch_on"]) == (0, "", advised)


def test_numerics_are_blamed_only_when_they_are_coarse(cli):
    assert "smaller tolerance" in cli("run", chain_case(), "--option", "tolerance=0.1")[2]
    assert "larger one" in cli("run", "c.toml", "--option", "tolerance=1e-30")[2]
    message = cli(
        "run", chain_case("[initial]\noccupations = [1, 1, 0, 0]", U=2), "--steps", 1000, "--propagator=g1g2"
    )[2]
    assert ("steps are fine enough" in message, "--switch-on" in message) == (True, False)


def test_a_square_pulse_between_two_samples_is_resolved_or_named(cli):
    case = chain_case(
        "".join(f"[[quench]]\noperator='x'\nstrength={s}\ntime={t}\n" for s, t in ((50, 1.01), (-50, 1.012)))
    )
    assert "a pulse of width 0.001" in cli("run", case, "--dt", 0.1, "--steps", 20, "--propagator", "g1g2")[2]
    assert cli("run", case, "--steps", 1100, "--out", "r.h5")[::2] == (0, "")
    assert nb.load_run("r.h5").energy[-1] == pytest.approx(-3.950107, abs=1e-5)


def test_a_run_that_is_told_to_end_too_soon_says_so(cli):
    kick = "[[kick]]\noperator = 'x'\nstrength = 0.01\ntime = 9.8\n[run]\nsteps = 200"
    assert "too soon for a spectrum" in cli("run", chain_case(kick))[2]
