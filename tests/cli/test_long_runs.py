import resource
import signal
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, assert_same_run, held_once_saved, negfbench

CASE = ROOT / "tests/formats/case-v1.toml"
PROPAGATORS = ["gkba", "gkba --option scheme=plain", "kbe", "g1g2", "exact", "pairs"]


@pytest.mark.parametrize("propagator", PROPAGATORS)
@pytest.mark.slow
def test_a_run_extended_in_pieces_is_the_unbroken_run(cli, propagator):
    command = ["run", CASE, "--propagator", *propagator.split()]
    assert cli(*command, "--steps", 30, "--out", "whole.h5")[0] == 0
    for steps in (2, 6, 18, 18, 30):
        assert cli(*command, "--steps", steps, "--out", "pieces.h5", "--resume")[0] == 0
    assert_same_run("pieces.h5", "whole.h5", extended=True)


@pytest.mark.parametrize(
    ("stop", "propagator"), [(signal.SIGTERM, "gkba"), (signal.SIGKILL, "kbe"), (signal.SIGINT, "g1g2")]
)
def test_a_stopped_run_resumes(cli, stop, propagator):
    # g1g2 yields many points at once.
    steps = 1000 if propagator == "g1g2" else 60
    command = ["run", "hubbard", "--size", 4, "--propagator", propagator, "--steps", steps]
    command += ["--equilibrium", "beta=5"] * (propagator == "kbe")
    with held_once_saved([*command, "--out", "r.h5"], "r.h5") as process:
        process.send_signal(stop)
        Path("go").touch()
        message = process.communicate()[1]
    assert nb.load_run("r.h5").settings["steps_done"] < steps
    if stop != signal.SIGKILL:
        assert (process.returncode, "--resume" in message) == (128 + stop, True)
    assert cli("run", "hubbard", "--out", "r.h5", "--resume")[0] == 0
    assert cli(*command, "--out", "whole.h5")[0] == 0
    assert_same_run("r.h5", "whole.h5")


def test_a_full_disk_leaves_the_last_checkpoint(cli):
    command = ["run", "hubbard", "--size", 4, "--steps", 300, "--kernel", "einsum"]
    assert cli(*command, "--out", "whole.h5")[0] == 0
    assert cli(*command, "--steps", 5, "--out", "r.h5")[0] == 0
    done = negfbench(
        *(*command, "--out", "r.h5", "--resume", "--checkpoint-every", 0),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000)),
    )
    assert (done.returncode, done.stderr.count("\n"), "cannot write r.h5" in done.stderr) == (1, 1, True)
    assert 5 < nb.load_run("r.h5").settings["steps_done"] < 300
    assert not list(Path().glob(".*partial"))
    assert cli(*command, "--out", "r.h5", "--resume")[0] == 0
    assert_same_run("r.h5", "whole.h5")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("U = [1.0", "U = [1.001", "interaction"),
        ("hopping = -1.0", "hopping = -1.1", "the h has"),
        ("[1, 1, 0, 0]", "[1, 0, 1, 0]", "initial state"),
        ("amplitude = 0.3", "amplitude = 0.4", "drive"),
        ("duration = 0.4", "duration = 0.5", "switching"),
        ("dt = 0.02", "dt = 0.01", "dt = 0.02"),
        ("steps = 12", "steps = 4", "already has 12"),
        ('"gkba"', '"kbe"', "propagator = gkba"),
    ],
)
def test_resuming_with_different_physics_is_refused(cli, old, new, cause):
    Path("c.toml").write_text(CASE.read_text())
    assert cli("run", "c.toml")[0] == 0
    before = Path("c.h5").read_bytes()
    Path("c.toml").write_text(CASE.read_text().replace(old, new))
    code, _, message = cli("run", "c.toml", "--resume")
    assert (code, cause in message) == (2, True)
    assert Path("c.h5").read_bytes() == before


def test_a_blow_up_keeps_what_it_has(cli):
    quench = "[switching]\nduration = 8\nstrength = 60\n[run]\ndt = 0.05\nsteps = 400\npropagator = 'gkba'"
    Path("c.toml").write_text('[system]\nlattice = "chain"\nsites = 4\nU = 1\nelectrons = 4\n' + quench)
    code, _, message = cli("run", "c.toml")
    assert (code, "smaller dt" in message) == (1, True)
    run = nb.load_run("c.h5")
    assert 10 < len(run.times) < 400
    assert np.isfinite(run.energy).all()
    assert "no checkpoint" in cli("run", "c.toml", "--resume")[2]
