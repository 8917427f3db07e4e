from importlib import import_module

import numpy as np
import pytest

import negfbench as nb
from negfbench.host.threads import limited_threads
from negfbench.model.formulas import relative_error
from negfbench.model.samples import sample_interaction, sample_matrices
from negfbench.suites.self_energy import of_case


def module(name):
    return import_module(f"{nb.kernels()['sparse'].factory.__module__}.{name}")


def with_pairs(interaction, kept):
    if interaction.kind == "symmetric":
        return nb.Symmetric(interaction.V * kept)
    return nb.General(interaction.v * kept[:, None, None, :] * kept[None, :, :, None])


@pytest.mark.parametrize("family", ["symmetric", "general", "general-fourfold", "general-complex"])
@pytest.mark.parametrize(("size", "threads"), [(1, 1), (5, 1), (13, 1), (22, 2)])
def test_it_is_the_exact_sum_over_the_pairs_that_it_keeps(family, size, threads):
    rng, whole = np.random.default_rng(size), sample_interaction(family, size)
    kept = rng.random((size, size)) < 0.25
    kept |= kept.T
    # One orbital has no partner at all.
    kept[-1] = kept[:, -1] = False
    kept[0, 0] = True
    G, Gbar = sample_matrices(6, size, rng).reshape(2, 3, size, size)
    with limited_threads(threads):
        found = module("density" if family == "symmetric" else "general").prepare(whole, kept)(G, Gbar)
    assert relative_error(found, nb.self_energy(with_pairs(whole, kept), "einsum")(G, Gbar)) < 1e-13


@pytest.mark.parametrize(
    ("case", "kernel", "least", "most"),
    [
        ("extended", "sparse", 0, 1e-14),
        ("hydrogen", "sparse:threshold=1e-3", 1e-4, 1e-3),
        ("hydrogen", "sparse:threshold=1e-2", 2e-3, 2e-2),
    ],
)
def test_errors_on_chains(case, kernel, least, most):
    """Over a history. At a single pair of times, Σ may be small and its relative error four times as large."""
    interaction, motion = of_case(nb.cases()[case], 32)
    G, Gbar = motion.green_functions(16, np.random.default_rng(0))
    sigma = nb.self_energy(interaction, kernel)
    assert not sigma.note
    assert least <= relative_error(sigma(G, Gbar), nb.self_energy(interaction)(G, Gbar)) < most


def test_an_exchange_integral_of_zero_hides_no_other_integral_of_its_pair():
    eri = np.zeros((4,) * 4)
    eri[0, 1, 2, 2] = eri[1, 0, 2, 2] = eri[2, 2, 0, 1] = eri[2, 2, 1, 0] = 1
    assert module("general").kept_pairs(nb.General.from_chemist(eri), 0.0).sum() == 3


@pytest.mark.parametrize("family", ["symmetric", "general"])
def test_where_nothing_can_be_dropped_it_says_so_and_hands_on(family):
    interaction, G = sample_interaction(family, 6), sample_matrices(1, 6, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="keep 100% of the pairs.*gemm does the work"):
        sigma = nb.self_energy(interaction, "sparse")
    np.testing.assert_array_equal(sigma(G, G), nb.self_energy(interaction, "gemm")(G, G))
