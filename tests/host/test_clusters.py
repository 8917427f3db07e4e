"""What a cluster does differently: Slurm's shells, and file systems whose locks stay on one node."""

import fcntl
import os
import pty
import subprocess
import sys
import time
from pathlib import Path

import pytest

from helpers import python
from negfbench.host import files
from negfbench.host.files import FileLocks
from negfbench.host.ranks import _launched

WAIT = [sys.executable, "-c", "import os; os.close(os.open(os.environ['TTY'], os.O_RDWR)); print(flush=True); input()"]


@pytest.mark.parametrize(
    ("task", "rank", "ranks"), [("shell", 0, 1), ("script", 0, 2), ("itself", 0, 2), ("shell", 1, 2)]
)
def test_tasks_that_inherit_a_shells_port_are_still_ranks(task, rank, ranks, monkeypatch):
    ends = pty.openpty()
    # The leader of a session gets the first terminal that it opens.
    terminal = {"TTY": os.ttyname(ends[1]) if task == "shell" else os.devnull}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(WAIT, env=terminal, start_new_session=True, **pipes) as other:
        other.stdout.readline()
        step = {"PTY_PORT": 1, "STEP_ID": 0, "STEP_NUM_TASKS": 2, "PROCID": rank}
        for name, value in (step | {"TASK_PID": os.getpid() if task == "itself" else other.pid}).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        found = _launched()[0]
        other.communicate(b"\n")
    for end in ends:
        os.close(end)
    assert found == ranks


def test_a_claim_holds_where_flock_is_local_and_within_one_process(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    script = "import fcntl; fcntl.flock = lambda *_: None\n"
    script += "from negfbench.host.files import FileLocks; print(FileLocks().take('r.h5'))"
    with FileLocks() as first:
        assert first.take(Path("r.h5"))
        with FileLocks() as second:
            assert not second.take(Path("r.h5"))
        assert python("-c", script).stdout.strip() == "False"
    assert python("-c", script).stdout.strip() == "True"


@pytest.mark.parametrize(
    ("host", "is_alive", "days", "is_kept"),
    [("this", True, 2, True), ("this", False, 0, False), ("another", False, 0, True), ("another", False, 2, False)],
)
def test_only_scratch_files_that_are_surely_dead_are_deleted(host, is_alive, days, is_kept, monkeypatch):
    out = Path("r.h5").absolute()
    dead = int(python("-c", "import os; print(os.getpid())").stdout)
    with monkeypatch.context() as writer:
        if host != "this":
            writer.setattr(files.socket, "gethostname", lambda: host)
        if not is_alive:
            writer.setattr(os, "getpid", lambda: dead)
        with files.atomic_write(out) as scratch:
            scratch.write_text("")
    scratch.write_text("half a checkpoint")
    os.utime(scratch, (time.time() - 86400 * days,) * 2)
    with FileLocks() as claims:
        claims.take(out)
    assert scratch.exists() == is_kept
