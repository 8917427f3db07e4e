import json
import shutil
from pathlib import Path

import pytest

import negfbench as nb
from helpers import ROOT, assert_same_run, chain_case
from negfbench.host import memory


def settings(cli, *arguments):
    code, out, err = cli(
        "run", *arguments, "--json", "--out", "r.h5", *([] if "--resume" in arguments else ["--force"])
    )
    assert code == 0, err
    return json.loads(out)["runs"][0]


@pytest.mark.parametrize(
    ("line", "propagator"),
    [
        ("methane", "g1g2"),
        ("hubbard --size 60 --steps 8", "gkba"),
        ("hubbard --steps 8 --kernel einsum", "gkba"),
        ("hubbard --steps 8 --option scheme=gregory", "gkba"),
        ("hubbard --steps 8 --option tolerance=1e-9", "g1g2"),
    ],
)
def test_the_cheapest_solver_that_takes_what_was_named(cli, line, propagator):
    code, out, _ = cli("run", *line.split(), "--out", "r.h5")
    assert (code, f"{propagator} is the cheapest" in out) == (0, True)
    assert nb.load_run("r.h5").settings["propagator"] == propagator


def test_a_solver_that_does_not_fit_is_passed_over(cli, monkeypatch):
    command = ["ohno", "--size", 18, "--steps", 4, "--dt", 0.001]
    assert settings(cli, *command)["propagator"] == "g1g2"
    monkeypatch.setattr(memory, "_shared", lambda: (2**24, ""))
    assert settings(cli, *command)["propagator"] == "gkba"


def test_the_order_of_precedence(cli):
    case = chain_case('[run]\ndt = 0.02\nsteps = 6\npropagator = "g1g2"\noptions = { tolerance = 1e-9 }')
    first = settings(cli, case, "--steps", 4, "--stride", 2, "--switch-on", 3)
    assert (first["dt"], first["steps"], first["options"]) == (0.02, 4, {"tolerance": 1e-9})
    again = settings(cli, case, "--resume")
    assert (again["steps"], again["stride"], again["switch_on"]) == (6, 2, 3)
    other = settings(cli, case, "--propagator", "gkba")
    assert (other["options"], other["stride"], other["driven"]) == ({"scheme": "gregory"}, 1, False)


@pytest.mark.parametrize(
    ("run", "line", "cause"),
    [
        ("", "--kernel gemm --option tolerance=1e-9", "together"),
        ("", "--propagator g1g2 --kernel gemm", "takes no kernel"),
        ("", "--propagator gkba,g1g2 --option schema=plain", "did you mean 'scheme'"),
        ('propagator = "g1g2"\nkernel = "gemm"', "", "takes no kernel"),
        ("options = { schema = 1 }", "--propagator gkba", "did you mean 'scheme'"),
        ('kernel = "gem"', "", "did you mean 'gemm'"),
    ],
)
def test_a_setting_that_nothing_takes_is_refused(cli, run, line, cause):
    code, _, message = cli("run", chain_case(f"[run]\n{run}"), *line.split())
    assert (code, cause in message) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["c.toml"]


def test_a_released_run_resumes_on_its_own_propagator_and_grid(cli):
    formats = ROOT / "tests/formats"
    Path("c.toml").write_text((formats / "case-v1.toml").read_text().partition("[run]")[0])
    shutil.copy(formats / "run-v1-gkba.h5", "r.h5")
    found = settings(cli, "c.toml", "--resume", "--steps", 20)
    assert (found["propagator"], found["dt"], found["stride"]) == ("gkba", 0.02, 2)
    assert cli("run", formats / "case-v1.toml", "--steps", 20, "--out", "whole.h5")[0] == 0
    assert_same_run("r.h5", "whole.h5")


@pytest.mark.slow
def test_a_very_long_run_keeps_a_short_fingerprint_that_still_tells(cli):
    grid = "[run]\ndt = 1e-5\nstride = 10000\n"
    settings(cli, chain_case(grid), "--steps", 200_000)
    assert settings(cli, "c.toml", "--steps", 300_000, "--resume")["steps_done"] == 300_000
    chain_case(grid + "[[quench]]\noperator = 'x'\ntime = 2.5")
    assert "the drive has changed" in cli("run", "c.toml", "--out", "r.h5", "--resume")[2]


def test_a_default_run_grows_only_a_little_to_fit_its_stride(cli):
    assert settings(cli, chain_case(), "--stride", 7)["steps"] == 203
    assert "not a multiple" in cli("run", "c.toml", "--stride", 150)[2]
