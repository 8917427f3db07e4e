import subprocess
import sys

import pytest

from negfbench.host import threads


def test_a_blas_that_cannot_be_limited_is_named_and_our_own_threads_keep_to_the_limit(monkeypatch):
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.setattr(threads, "usable_cores", lambda: 8)
    for variable in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.warns(UserWarning, match="VECLIB_MAXIMUM_THREADS=2"), threads.limited_threads(2):
        assert threads.thread_count() == 2
    assert threads.thread_count() == 8


@pytest.mark.slow
def test_the_blas_of_pyscf_which_has_no_threads_does_not_take_ours_away():
    pytest.importorskip("pyscf")
    program = """
import pyscf.scf
from negfbench.host.threads import limited_threads, thread_count
with limited_threads(2):
    print(thread_count())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "2\n"


def test_a_blas_that_is_loaded_late_is_kept_to_one_thread_too():
    program = """
from threadpoolctl import threadpool_info, threadpool_limits
from negfbench.host.threads import blas_on_one_thread, thread_count
thread_count()
import scipy.linalg
with threadpool_limits(2), blas_on_one_thread():
    print({library["num_threads"] for library in threadpool_info()})
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "{1}\n"
