import os
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import negfbench as nb
from helpers import ROOT, python
from negfbench.model.formulas import relative_error
from negfbench.model.samples import FAMILIES, sample_interaction, sample_matrices
from negfbench.toolkit import threads
from negfbench.toolkit.matmul import multiply_lanes


def inputs(count, size, seed=0):
    return sample_matrices(2 * count, size, np.random.default_rng(seed)).reshape(2, count, size, size)


@pytest.mark.parametrize("kernel", ["gemm", "numba"])
@pytest.mark.parametrize("family", FAMILIES)
@given(size=st.integers(1, 15), count=st.integers(0, 11), stride=st.sampled_from([1, 2, -1]), shares=st.integers(1, 5))
@example(size=1, count=9, stride=1, shares=1)
@example(size=13, count=0, stride=1, shares=2)
def test_any_size_stack_stride_and_split(kernel, family, size, count, stride, shares):
    interaction = sample_interaction(family, size)
    G, Gbar = inputs(count, size, seed=count)[:, ::stride, ::-1]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "FLOPS_PER_THREAD", 1)
        patch.setattr(threads, "thread_count", lambda: shares)
        found = nb.self_energy(interaction, kernel)(G, Gbar.mT)
    expected = nb.self_energy(interaction, "einsum")(G, Gbar.mT)
    assert found.shape == G.shape
    assert not count or relative_error(found, expected) < 1e-12


@pytest.mark.parametrize(
    ("family", "size"), [("general", 33), ("general-complex", 23), ("symmetric", 67), ("diagonal", 131)]
)
def test_large_odd_sizes(family, size):
    interaction = sample_interaction(family, size)
    found, expected = (nb.self_energy(interaction, kernel)(*inputs(2, size)) for kernel in ("gemm", "einsum"))
    assert relative_error(found, expected) < 1e-12


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [2, 11])
def test_calls_from_two_threads(family, size):
    sigma = nb.self_energy(sample_interaction(family, size))
    work = [inputs(30, size, seed) for seed in range(8)]
    expected = [sigma(*pair) for pair in work]
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda pair: sigma(*pair), work))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [2, 7])
def test_a_nan_stays_in_its_own_matrix(family, size):
    sigma, (G, Gbar) = nb.self_energy(sample_interaction(family, size)), inputs(6, size)
    expected = sigma(G, Gbar)
    G[0] = np.nan
    np.testing.assert_array_equal(sigma(G, Gbar)[1:], expected[1:])


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
def test_memory_stays_below_three_times_v(family):
    nb.self_energy(sample_interaction(family, 4))
    interaction, pair = sample_interaction(family, 32), inputs(5, 32)
    tracemalloc.start()
    nb.self_energy(interaction)(*pair)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * interaction.v.nbytes


def test_it_works_with_no_writable_cache_folder(tmp_path):
    """Files stand where numba would make its folders, which stops root too."""
    shutil.copytree(ROOT / "plugins/gemm/negfbench_gemm", "site/copied", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "site/copied/__pycache__").touch()
    script = "import copied, numpy, negfbench as nb; G = numpy.full((1, 1, 1), 2 + 0j)"
    script += "; print(copied.factory(nb.Diagonal([3]))(G, G))"
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    assert "72." in python("-c", script, site=tmp_path / "site", env=nowhere).stdout


@pytest.mark.parametrize(
    ("family", "size"), [("general", 19), ("general-complex", 8), ("symmetric", 18), ("symmetric", 11)]
)
def test_the_largest_sizes_with_a_matrix_to_each_lane(family, size):
    interaction = sample_interaction(family, size)
    found, expected = (nb.self_energy(interaction, kernel)(*inputs(15, size)) for kernel in ("gemm", "einsum"))
    assert relative_error(found, expected) < 1e-12


@pytest.mark.parametrize("rows", [np.arange(4)[::2], np.arange(2, dtype=np.int32)])
def test_a_table_of_rows_that_would_be_misread_is_refused(rows):
    with pytest.raises(Exception, match="contiguous array of intp"):
        multiply_lanes(np.zeros((2, 16)), np.zeros((4, 16)), rows, np.zeros((2, 16)))


@pytest.mark.parametrize("kernel", ["gemm", "gemm:precision=single"])
@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
@pytest.mark.parametrize("size", [6, 13, 21])
def test_real_and_complex_matrices_in_one_stack(kernel, family, size):
    interaction, (G, Gbar) = sample_interaction(family, size), inputs(8, size)
    sigma, plain = (nb.self_energy(interaction, name) for name in (kernel, "einsum"))
    for real_G, real_Gbar in (([0, 2, 3, 7], [0, 2, 4, 7]), (slice(None), slice(None))):
        G.imag[real_G] = Gbar.imag[real_Gbar] = 0
        assert relative_error(sigma(G, Gbar), plain(G, Gbar)) < sigma.tolerance


@pytest.mark.parametrize("kernel", ["gemm", "gemm:precision=single"])
@pytest.mark.parametrize("no_w", [False, True])
@pytest.mark.parametrize("size", [7, 16, 21])
def test_eightfold_integrals_with_and_without_w_on_any_processor(kernel, no_w, size, monkeypatch):
    monkeypatch.setattr(general_module(), "needs_no_w", lambda _: no_w)
    interaction, (G, Gbar) = sample_interaction("general", size), inputs(3, size)
    G.imag[1] = Gbar.imag[1] = 0
    sigma, plain = (nb.self_energy(interaction, name) for name in (kernel, "einsum"))
    assert relative_error(sigma(G, Gbar), plain(G, Gbar)) < sigma.tolerance


def general_module():
    return import_module(f"{nb.kernels()['gemm'].factory.__module__}.general")


@pytest.mark.parametrize("span", [2, 4, 6, 10])
@pytest.mark.parametrize("shares", [1, 4])
def test_short_spans_as_in_a_large_basis(span, shares, monkeypatch):
    general = general_module()
    monkeypatch.setattr(general, "needs_no_w", lambda _: True)
    monkeypatch.setattr(general, "MOST_WAITING", 2 * (13 * (span + 0.5) / 2) ** 2)
    monkeypatch.setattr(threads, "FLOPS_PER_THREAD", 1)
    monkeypatch.setattr(threads, "thread_count", lambda: shares)
    interaction, (G, Gbar) = sample_interaction("general", 13), inputs(3, 13)
    G.imag[1] = Gbar.imag[1] = 0
    found, expected = (nb.self_energy(interaction, kernel)(G, Gbar) for kernel in ("gemm", "einsum"))
    assert relative_error(found, expected) < 1e-12
