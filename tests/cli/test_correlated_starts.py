import json
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, chain, chain_case, register_like_einsum

KICK = '[[kick]]\noperator = "x"\nstrength = 0.01\n[run]\ndt = 0.05\n'


@pytest.mark.filterwarnings("ignore::negfbench.PhysicsWarning")
@pytest.mark.parametrize("propagator", ["kbe", "gkba", "g1g2", "exact", "pairs"])
@pytest.mark.slow
def test_a_kicked_state_is_prepared_once_and_resumed_in_pieces(cli, propagator):
    case = chain_case("[initial]\nequilibrium = { beta = 8, duration = 4 }\n" + KICK)
    command = ["run", case, "--propagator", propagator]
    assert cli(*command, "--steps", 20, "--out", "whole.h5")[0] == 0
    written = set()
    for steps in (3, 9, 20):
        assert cli(*command[: 2 if written else None], "--steps", steps, "--out", "pieces.h5", "--resume")[0] == 0
        written.add(Path("pieces-state.h5").stat().st_mtime_ns)
    assert len(written) == 1
    assert_same_run("pieces.h5", "whole.h5", extended=True)
    state, x = nb.load_state("whole-state.h5"), np.diag([-1.5, -0.5, 0.5, 1.5])
    direct = nb.propagate(chain()[0], state, 0.05, 20, propagator, kick=0.01 * x)
    np.testing.assert_allclose(nb.load_run("whole.h5").energy, direct.energy, atol=1e-7)
    assert nb.load_run("whole-unkicked.h5").energy[0] == pytest.approx(state.energy, abs=1e-9)


def test_a_saved_state_picks_its_propagator_and_is_not_overwritten(cli):
    assert (
        cli(
            "run",
            chain_case(),
            "--equilibrium",
            "mu=0.1",
            "--equilibrium",
            "beta=4,iterations=99",
            "--steps",
            2,
            "--out",
            "a.h5",
        )[0]
        == 0
    )
    Path("sub").mkdir()
    case = chain_case('[initial]\nstate = "../a-state.h5"', name="sub/c.toml")
    code, output, _ = cli("run", case, "--steps", 2, "--json")
    (run,) = json.loads(output)["runs"]
    assert (code, run["propagator"], run["initial"]["mu"]) == (0, "kbe", 0.1)
    confined = chain_case("[initial]\npotential = [-3, 0, 0, 0]", name="p.toml")
    assert "not prepared with the case file's initial.potential" in cli("run", confined, "--state", "a-state.h5")[2]
    for source in ([case], ["c.toml", "--state", "a-state.h5"]):
        assert "is the input" in cli("run", *source, "--out", "a-state.h5", "--force")[2]
    assert (
        "it has options = {'beta': 4" in cli("run", "c.toml", "--equilibrium", "beta=5", "--out", "a.h5", "--resume")[2]
    )
    assert nb.load_state("a-state.h5").settings["options"]["beta"] == 4


def test_a_ring_needs_no_hartree_fock_state_and_a_potential_is_gone_at_the_start(cli):
    ring = '[system]\nlattice = "ring"\nsites = 4\nU = 1\nelectrons = 4\n[initial]\nequilibrium = { beta = 4 }\n'
    Path("c.toml").write_text(ring + "potential = [-1, 0, 0, 0]")
    code, output, _ = cli("run", "c.toml", "--steps", 10)
    occupations = nb.load_run("c.h5").occupations[:, 0]
    assert (code, "h changes at t = 0" in output) == (0, True)
    assert 0.5 < occupations[-1] < occupations[0] - 0.01


@pytest.mark.parametrize(
    ("text", "arguments", "cause"),
    [
        ("", "--equilibrium --switch-on 3", "has its correlations already"),
        ("", "--equilibrium beta=3 --propagator g1g2", "that is for kbe"),
        ("", "--equilibrium betta=3", "did you mean 'beta'"),
        ("", "--equilibrium mu=0 --propagator kbe", "needs an inverse temperature"),
        ("", "--state none.h5", "no such file"),
        ("[initial]\nequilibrium = 3", "", "must be true"),
        ("[initial]\nequilibrium = true\noccupations = [1, 1, 0, 0]", "", "does not go with a correlated state"),
    ],
)
def test_bad_requests_get_their_cause_and_leave_nothing(cli, text, arguments, cause):
    code, _, message = cli("run", chain_case(text), *arguments.split())
    assert (code, message.count("\n")) == (2, 1)
    assert cause in message
    assert not list(Path().glob("*.h5"))


def test_bench_times_gf2_per_kernel_and_catches_one_that_is_wrong_only_there(cli):
    register_like_einsum("off", lambda result: result * (1 + 1e-6 * (len(result) > 1)))
    code, output, _ = cli(
        "bench", "--gf2", 5, "--system", chain_case(), "--kernels", "einsum,off", "--processes", 1, "--csv", "t.csv"
    )
    right, wrong = nb.load_results("negfbench-results.json").solves
    assert (code, right.status, wrong.status) == (1, "ok", "wrong")
    assert right.energy == pytest.approx(nb.equilibrium(chain()[0], "kbe", beta=5).energy)
    assert all(
        f"{right.energy:.8f}"[:8] in text
        for text in (output, Path("t.csv").read_text(), Path("negfbench-results.html").read_text())
    )
