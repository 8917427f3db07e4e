import numpy as np
import pytest

import negfbench as nb
from negfbench.model.formulas import literal_sigma, probed_sigma
from negfbench.model.samples import FAMILIES, sample_interaction, sample_matrices

U2 = nb.Diagonal([1, 2])
NOISE = np.random.default_rng(0).normal(size=(2, 2, 2, 2))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: nb.Diagonal([[1, 2], [2, 1]]), r"U must have shape \(N\)"),
        (lambda: nb.Diagonal([]), "shape"),
        (lambda: nb.Diagonal([1, np.nan]), r"U\[1\] is NaN"),
        (lambda: nb.Diagonal([1j]), "must be real"),
        (lambda: nb.Diagonal(["1"]), "numbers"),
        (lambda: nb.Symmetric([[1, 2], [3]]), "rectangular"),
        (lambda: nb.Symmetric([[1, 2], [3, 1]]), "symmetric"),
        (lambda: nb.General(np.ones((2, 2, 2, 3))), "shape"),
        (lambda: nb.General(NOISE), "exchange symmetry"),
        (lambda: nb.General(NOISE + NOISE.transpose(1, 0, 3, 2)), "Hermitian symmetry"),
        (lambda: nb.System([[0, 1], [2, 0]], U2), "h must be Hermitian"),
        (lambda: nb.System(np.eye(3), U2), "interaction has size 2"),
        (lambda: nb.System(np.eye(2), [1, 2]), "interaction must be"),
        (lambda: nb.System(np.eye(2), U2, 3), "even"),
        (lambda: nb.System(np.eye(2), U2, 6), "more than"),
        (lambda: nb.System(np.eye(2), U2, e_core=np.inf), "e_core"),
        (lambda: sample_interaction("general", 2000), "GiB"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(nb.InputError, match=cause):
        build()


def test_an_interaction_keeps_its_own_copy():
    U = np.array([1.0, 2.0])
    interaction = nb.Diagonal(U)
    U[0] = 5
    assert interaction.U[0] == 1


def test_chemist_order():
    eri = sample_interaction("general-complex", 3).v.transpose(0, 3, 1, 2)
    assert nb.General.from_chemist(eri).v[0, 1, 2, 1] == pytest.approx(eri[0, 1, 1, 2])


def test_eightfold_symmetry_is_tested_and_not_read_from_the_dtype():
    assert sample_interaction("general", 5).eightfold
    fourfold = sample_interaction("general-fourfold", 5)
    assert fourfold.v.dtype == float
    assert not fourfold.eightfold
    assert not nb.General(sample_interaction("general", 5).v + 1e-11 * fourfold.v).eightfold


@pytest.mark.parametrize("family", FAMILIES)
def test_mean_field_follows_its_formula(family):
    interaction, rho = sample_interaction(family, 4), sample_matrices(2, 4, np.random.default_rng(1))
    v = interaction.dense()
    expected = 2 * np.einsum("iklj,blk->bij", v, rho) - np.einsum("ikjl,blk->bij", v, rho)
    np.testing.assert_allclose(interaction.mean_field(rho), expected, atol=1e-13)
    np.testing.assert_allclose(interaction.mean_field(rho[0]), expected[0], atol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
def test_probes_contract_the_literal_formula(family):
    interaction = sample_interaction(family, 4)
    G, Gbar, vectors = sample_matrices(6, 4, np.random.default_rng(2)).reshape(3, 2, 4, 4)
    x, y = vectors[0, :2]
    np.testing.assert_allclose(probed_sigma(interaction, G, Gbar, x, y), x @ literal_sigma(interaction, G, Gbar) @ y)
