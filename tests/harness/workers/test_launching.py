"""A forked worker must be as good as one that starts from nothing."""

import os
import random
import signal
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import negfbench as nb
from helpers import register_like_einsum
from negfbench.harness.workers.allocator import shuffle_heap
from negfbench.harness.workers.launching import ForkServers
from negfbench.harness.workers.messages import Failure
from negfbench.harness.workers.worker import Worker

pytestmark = [pytest.mark.own_fork_servers, pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")]


@pytest.fixture
def forked():
    workers = []

    def worker(**settings):
        workers.append(Worker(fork_servers=fork_servers, **settings))
        return workers[-1]

    with ForkServers() as fork_servers:
        yield worker
        for each in workers:
            each.stop()


def test_forks_share_a_parent_but_no_random_numbers_and_no_plugin(forked):
    def draws():
        sizes = [len(each) for each in shuffle_heap()]
        has_plugin = any(name.endswith("negfbench_einsum") for name in sys.modules)
        return os.getppid(), has_plugin, random.random(), np.random.random(), sizes

    first = forked()
    ours = first.call(draws)
    first.call(lambda: nb.kernels() and None)
    theirs = forked().call(draws)
    assert ours[0] == theirs[0] != os.getpid()
    assert (first.call(draws)[1], theirs[1]) == (True, False)
    assert all(a != b for a, b in zip(ours[2:], theirs[2:], strict=True))


def test_a_fork_has_the_folder_and_the_environment_of_the_moment(forked, monkeypatch):
    forked().call(int)
    Path("other").mkdir()
    monkeypatch.chdir("other")
    assert forked().call(os.getcwd) == os.getcwd()
    monkeypatch.setenv("SET_LATER", "yes")
    assert forked().call(os.getenv, "SET_LATER") == "yes"
    assert forked(threads=2).call(os.getenv, "OPENBLAS_NUM_THREADS") == "2"


def test_a_fork_ends_with_its_own_code_and_last_words(forked):
    def give_up():
        print("out of luck", file=sys.stderr, flush=True)
        os._exit(3)

    bystander = forked()
    before = bystander.call(os.getpid)
    with pytest.raises(Failure, match="exited with code 3: out of luck"):
        forked().call(give_up)
    with pytest.raises(Failure, match="killed by SIGSEGV"):
        forked().call(signal.raise_signal, signal.SIGSEGV)
    assert bystander.call(os.getpid) == before


def test_workers_outlive_and_replace_a_template_that_is_killed(forked):
    survivor = forked()
    fork_server = psutil.Process(survivor.call(os.getppid))
    fork_server.kill()
    while fork_server.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.01)
    assert survivor.call(int, "1") == 1
    assert forked().call(os.getppid) not in (fork_server.pid, os.getpid())
    with pytest.raises(Failure, match="its process ended"):
        survivor.call(os._exit, 3)


def test_no_template_is_started_for_a_job_that_is_over():
    with ForkServers() as fork_servers:
        pass
    with Worker(fork_servers=fork_servers) as straggler:
        assert straggler.call(os.getppid) == os.getpid()


def test_each_process_of_a_cell_has_a_template_of_its_own_and_none_is_left(tmp_path):
    def note_parent(result):
        Path(tmp_path, f"{os.getppid()}-{os.getpid()}.process").touch()
        return result

    for name in "ab":
        register_like_einsum(name, note_parent)
    nb.measure(["a", "b"], ["diagonal"], [2], batches=[1], processes=2)
    families = [[int(each) for each in path.stem.split("-")] for path in tmp_path.glob("*.process")]
    assert (len(families), len({parent for parent, _ in families})) == (4, 2)
    assert not any(psutil.pid_exists(each) for family in families for each in family)
