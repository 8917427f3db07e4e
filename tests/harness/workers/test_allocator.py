import ctypes
import platform
import resource

import numpy as np
import psutil
import pytest

import negfbench as nb
from helpers import python, register_like_einsum
from negfbench.harness.workers.worker import Worker

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the policy is for glibc")

# Above glibc's largest mmap threshold, so that by default every such array gets fresh pages.
FAULTS_OF_A_REPEAT = """
import resource, numpy
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    numpy.ones(2**23)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
faults()
count = faults()
"""


def test_a_timed_call_waits_for_no_fresh_pages():
    def faults_of_a_repeat():
        exec(FAULTS_OF_A_REPEAT, names := {})
        return names["count"]

    with Worker() as worker:
        assert worker.call(faults_of_a_repeat) < 8


def test_einsum_faults_alike_whatever_ran_before_it():
    def faults(size):
        sigma, G = nb.self_energy(nb.toolkit.sample_interaction("general", size), "einsum"), np.ones((size, size))
        counts = []
        for _ in range(5):
            counts.append(resource.getrusage(resource.RUSAGE_SELF).ru_minflt)
            sigma(G, G)
        return np.diff(counts).min()

    with Worker() as worker:
        assert [worker.call(faults, size) < 20 for size in (16, 24, 16)] == [True] * 3


@pytest.mark.parametrize(("limit", "is_kept"), [(2**33, True), (2**29, False)])
def test_the_heap_is_kept_for_the_next_workload_only_far_below_the_memory_limit(limit, is_kept):
    def resident():
        return psutil.Process().memory_info().rss

    with Worker(memory_limit=limit) as worker:
        before = worker.call(resident)
        worker.hold(np.ones, 2**23)
        worker.hold(int)
        assert (worker.call(resident) - before > 2**25) == is_kept


def test_the_users_own_process_is_left_alone():
    script = f"""
import os, negfbench as nb
cores = os.sched_getaffinity(0)
nb.measure(["einsum"], ["diagonal"], [2], batches=[1], processes=1)
nb.self_energy(nb.Diagonal([1, 2]), "auto")
{FAULTS_OF_A_REPEAT}
print(count >= 32, cores == os.sched_getaffinity(0))
"""
    done = python("-c", script)
    assert done.stdout.split() == ["True", "True"], done.stderr


def test_memory_includes_what_native_code_allocates():
    def with_a_buffer(result):
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        block = ctypes.c_void_p(libc.malloc(2**24))
        ctypes.memset(block, 1, 2**24)
        libc.free(block)
        return result

    register_like_einsum("native", with_a_buffer)
    (cell,) = nb.measure(["native"], ["diagonal"], [3], batches=[1], processes=1).cells
    assert cell.peak_bytes == pytest.approx(2**24, rel=0.1)
