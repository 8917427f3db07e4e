import numpy as np
import pytest

import negfbench as nb
from helpers import reference
from negfbench.model.formulas import literal_sigma, relative_error
from negfbench.model.samples import FAMILIES, sample_interaction, sample_matrices

# On dense integrals, `sparse` is `gemm`. It and `stochastic` have files of their own.
DENSE = [kernel for kernel in nb.kernels().values() if kernel.name != "sparse" and not kernel.stochastic]


@pytest.fixture(params=DENSE, ids=lambda kernel: kernel.name)
def kernel(request):
    return request.param


def prepared(kernel, interaction):
    if interaction.kind not in kernel.kinds:
        pytest.skip(f"{kernel.name} takes no {interaction.kind} interaction")
    return nb.self_energy(interaction, kernel.name)


@pytest.mark.parametrize(
    ("key", "kind"), [("U", nb.Diagonal), ("V", nb.Symmetric), ("v_real", nb.General), ("v_complex", nb.General)]
)
def test_reference_values(kernel, key, kind):
    data = reference("kernels")
    found = prepared(kernel, kind(data[key]))(data["G"], data["Gbar"])
    assert relative_error(found, data[f"sigma_{key}"]) <= kernel.tolerance


@pytest.mark.parametrize("family", FAMILIES)
def test_any_layout_and_type(kernel, family):
    interaction = sample_interaction(family, 3)
    sigma = prepared(kernel, interaction)
    G, Gbar = sample_matrices(8, 3, np.random.default_rng(0)).reshape(2, 2, 2, 3, 3)
    frozen = G.copy()
    frozen.flags.writeable = False
    for a, b in [
        (G, Gbar),
        (frozen, frozen),
        (np.asfortranarray(G), Gbar.mT),
        (G[::-1, 0], Gbar[0, :, ::-1]),
        (G.real, Gbar.real),
        (np.eye(3, dtype=int), Gbar[0, 0].tolist()),
    ]:
        found = sigma(a, b)
        assert found.shape == np.shape(a)
        assert relative_error(found, literal_sigma(interaction, a, b)) <= kernel.tolerance
    assert sigma(G[:0], Gbar[:0]).shape == (0, 2, 3, 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_change_of_basis(kernel, family):
    interaction = sample_interaction(family, 4)
    G, Gbar, mixer = sample_matrices(3, 4, np.random.default_rng(1))
    u = np.linalg.qr(mixer)[0]
    rotated = nb.General(np.einsum("ai,bj,abcd,ck,dl->ijkl", u.conj(), u.conj(), interaction.dense(), u, u))
    expected = u.conj().T @ prepared(kernel, interaction)(G, Gbar) @ u
    found = prepared(kernel, rotated)(u.conj().T @ G @ u, u.conj().T @ Gbar @ u)
    assert relative_error(found, expected) <= kernel.tolerance


def test_hubbard_ring_in_momentum_space_is_real_but_only_fourfold(kernel):
    i, j, k, l = np.indices((5,) * 4)
    interaction = nb.General(((i + j - k - l) % 5 == 0) / 5)
    G, Gbar = sample_matrices(2, 5, np.random.default_rng(2))
    found = prepared(kernel, interaction)(G, Gbar)
    assert relative_error(found, literal_sigma(interaction, G, Gbar)) <= kernel.tolerance


def test_opt_einsum_prints_its_path():
    assert "irpn,mqsj" in str(nb.self_energy(sample_interaction("general", 3), "opt_einsum").implementation)


@pytest.mark.parametrize("shapes", [((3, 3), (3, 3)), ((2, 2), (1, 2, 2)), ((2,), (2,)), ((), ())])
def test_wrong_shapes_are_refused(shapes):
    with pytest.raises(nb.InputError, match="same shape"):
        nb.self_energy(nb.Diagonal([1, 2]))(*map(np.ones, shapes))
