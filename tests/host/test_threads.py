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
