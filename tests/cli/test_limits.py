import gzip
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import assert_same_run, chain_case, negfbench, with_limit


def packed_zeros():
    member = gzip.compress(b"0.0 1 1 1 1\n" * 500_000)
    return gzip.compress(b"&FCI NORB=2 NELEC=2 /\n") + 100 * member


@pytest.mark.parametrize(
    ("line", "content", "cause"),
    [
        ("run hubbard --propagator kbe --steps 2000", None, "under `ulimit -v`"),
        ("run hubbard --size 9000", None, "GiB"),
        ("bench --sizes 120 --interactions general", None, "under `ulimit -v`"),
        ("run in.gz", packed_zeros, "unpacks to over 100 times"),
        ("run in.toml", lambda: b'[system]\nlattice="chain"\nsites=2500\nU=1\nelectrons=2', "GiB"),
        ("run in.toml", lambda: b"a." * 100_000 + b"a = 1", "nested past the limit"),
    ],
)
def test_a_job_is_held_to_its_own_memory(line, content, cause):
    if content:
        Path(line.split()[1]).write_bytes(content())
    done = negfbench(*line.split(), preexec_fn=with_limit(resource.RLIMIT_AS, 4_000_000 * 1024))
    assert (done.returncode, done.stderr.count("\n"), cause in done.stderr) == (2, 1, True), done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run hubbard --size 100000", "10,000 orbitals"),
        ("run hubbard --dt 1e300", "outside the limits"),
        ("run hubbard --dt 1e9", "radians"),
        ("run c.toml", "past the limit of 1,000,000,000"),
        ("report deep.json", "nested past the limit"),
        ("compare deeper.json deep.json", "nested past the limit"),
        ("run deep.toml", "nested past the limit"),
        ("run one.npy", "numpy.savez"),
        ("run run.h5 --out other.h5", "--resume"),
    ],
)
def test_input_past_a_limit_or_of_another_kind_is_named(cli, line, cause):
    chain_case("[run]\nsteps = 1e12\nstride = 1e11")
    Path("deep.json").write_text("[" * 300 + "]" * 300)
    Path("deeper.json").write_text('{"a":' * 2000 + "1" + "}" * 2000)
    Path("deep.toml").write_text("a = " + "[" * 2000 + "]" * 2000)
    np.save("one.npy", np.eye(2))
    Path("run.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    code, _, message = cli(*line.split())
    assert (code, cause in message) == (2, True), message


@pytest.mark.parametrize("propagator", ["g1g2", "exact"])
def test_a_signal_is_answered_long_before_the_next_point(propagator):
    command = ["run", chain_case(U=0.1), "--dt", "1e6", "--steps", "10", "--propagator", propagator]
    with subprocess.Popen([sys.executable, "-m", "negfbench", *command], stderr=subprocess.PIPE, text=True) as process:
        try:
            while not Path("c.h5").exists():
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(signal.SIGTERM)
            assert "SIGTERM after step 0" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_checkpoint_from_between_two_points_resumes_exactly(cli, monkeypatch):
    from negfbench.toolkit.adaptive import AdaptiveStepper

    def overdue(stepper, _):
        if 2.4 < stepper.t < 2.6:
            signal.raise_signal(signal.SIGTERM)
        return True

    command = ["run", chain_case(), "--dt", 1, "--steps", 5, "--propagator", "g1g2"]
    with monkeypatch.context() as patch:
        patch.setattr(AdaptiveStepper, "_overdue", overdue)
        assert cli(*command)[0] == 128 + signal.SIGTERM
    assert len(nb.load_run("c.h5").times) == 3
    assert [cli(*command, *more)[0] for more in (["--resume"], ["--out", "whole.h5"])] == [0, 0]
    assert_same_run("c.h5", "whole.h5")


def test_a_full_quota_costs_the_cache_and_the_plot_but_not_the_run(tmp_path):
    done = negfbench(
        *("run", "hubbard", "--size", 2, "--steps", 2, "--propagator", "gkba", "--kernel", "numba"),
        in_full=True,
        preexec_fn=with_limit(resource.RLIMIT_FSIZE, 20 * 1024),
        env=dict.fromkeys(["NUMBA_CACHE_DIR", "MPLCONFIGDIR"], str(tmp_path / "cold")),
    )
    assert (done.returncode, "cannot write the plot hubbard.png" in done.stderr) == (0, True), done.stderr
    assert len(nb.load_run("hubbard.h5").times) == 3
