from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from negfbench.model.samples import sample_interaction

FROM_OURS = {"chemist": (0, 3, 1, 2), "physicist": (0, 1, 3, 2), "negfbench": (0, 1, 2, 3)}


def read(order=None, **arrays):
    np.savez("s.npz", **arrays)
    return nb.read_npz("s.npz", order=order)


@pytest.mark.parametrize("actual", FROM_OURS)
@pytest.mark.parametrize("stated", FROM_OURS)
def test_the_stated_order_is_checked_against_the_symmetries(actual, stated):
    system = nb.cases()["methane"].build(6).system
    arrays = {"h": system.h, "eri": system.interaction.v.transpose(FROM_OURS[actual]), "n_electrons": 8, "z": np.eye(6)}
    if actual == stated:
        found = read(stated, **arrays)
        np.testing.assert_array_equal(found.interaction.v, system.interaction.v)
        assert (found.n_electrons, list(found.operators)) == (8, ["z"])
    else:
        with pytest.raises(nb.InputError, match=f"they fit '{actual}'"):
            read(stated, **arrays)


@pytest.mark.parametrize("family", ["diagonal", "symmetric", "general-fourfold", "general-complex"])
def test_dense_integrals_get_the_cheapest_kind(family):
    interaction = sample_interaction(family, 4)
    assert read("negfbench", h=np.eye(4), v=interaction.dense()).interaction.kind == interaction.kind


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"h": np.eye(2)}, "one of U, V"),
        ({"h": np.eye(2), "v": np.ones((2,) * 4)}, "state the index order"),
        ({"h": np.eye(2), "U": [1, 1], "nelectrons": 2}, "did you mean 'n_electrons'"),
        ({"h": np.eye(2), "U": np.array([1, None])}, "plain arrays"),
    ],
)
def test_refusals(arrays, cause):
    with pytest.raises(nb.InputError, match=cause):
        read(**arrays)


def test_a_file_that_is_no_archive():
    Path("s.npz").write_text("hello")
    with pytest.raises(nb.InputError, match="not a readable"):
        nb.read_npz("s.npz")
