from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

import negfbench as nb
from negfbench.model.samples import FAMILIES, sample_interaction
from negfbench.physics.checks.estimates import repeatable, statistics

STOCHASTIC = nb.kernels()["stochastic"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_vectors_give_back_the_interaction(family, sign):
    seeded = sample_interaction(family, 4)
    interaction = type(seeded)(sign * getattr(seeded, {"diagonal": "U", "symmetric": "V"}.get(family, "v")))
    L = import_module(f"{STOCHASTIC.factory.__module__}.vectors").cholesky_vectors(interaction)
    np.testing.assert_allclose(np.einsum("ain,arp->irpn", L, L), interaction.dense(), atol=1e-9)


def test_a_run_is_seeded_and_conserves_particles():
    setup = nb.cases()["hydrogen"].build(4)
    first, again, other = (
        nb.propagate(setup.system, setup.rho0, 0.02, 20, "gkba", f"stochastic:samples=400:seed={seed}")
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first.rho, again.rho)
    assert np.abs(first.rho - other.rho).max() > 1e-5
    assert np.ptp(first.particle_number) < 1e-10


def biased(interaction, samples, seed):
    sigma = STOCHASTIC.factory(interaction, samples, seed)
    return lambda G, Gbar: 1.1 * sigma(G, Gbar)


def deaf_to_its_seed(interaction, samples, seed):
    return STOCHASTIC.factory(interaction, samples, 0)


def deaf_to_its_samples(interaction, samples, seed):
    return STOCHASTIC.factory(interaction, 128, seed)


def drawn_anew(interaction, samples, seed):
    return lambda G, Gbar: STOCHASTIC.factory(interaction, samples, np.random.randint(2**30))(G, Gbar)


@pytest.mark.parametrize(
    ("factory", "test", "words"),
    [
        (biased, statistics, "biased"),
        (deaf_to_its_seed, statistics, "ignores its seed"),
        (deaf_to_its_samples, statistics, "not by 1/√samples"),
        (drawn_anew, repeatable, "draw once"),
    ],
)
def test_the_statistics_catch(factory, test, words):
    interaction = sample_interaction("general", 4)
    test(STOCHASTIC, interaction)
    with pytest.raises(AssertionError, match=words):
        test(replace(STOCHASTIC, factory=factory), interaction)


def test_a_biased_estimate_is_not_timed():
    exact = nb.kernels()["einsum"].factory

    def doubled(interaction, samples, seed):
        return lambda G, Gbar: 2 * exact(interaction)(G, Gbar)

    nb.register(replace(STOCHASTIC, name="doubled", factory=doubled, kinds=("diagonal",)))
    (cell,) = nb.measure(["doubled"], ["diagonal"], [4], batches=[1], processes=1).cells
    assert cell.status == "wrong" and "biased" in cell.detail


def test_a_run_that_too_few_samples_spoil_blames_them():
    setup = nb.cases()["hydrogen"].build(8)
    with pytest.warns(nb.PhysicsWarning, match="try a finer setting or an exact kernel"):
        nb.propagate(setup.system, setup.rho0, 0.05, 20, "gkba", "stochastic:samples=4")
