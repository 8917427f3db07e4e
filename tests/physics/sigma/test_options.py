import numpy as np
import pytest

import negfbench as nb
from helpers import write
from negfbench.model.formulas import relative_error
from negfbench.model.samples import sample_interaction, sample_matrices

SCALED = """
import negfbench as nb

def factory(interaction, scale, label, loud):
    exact = nb.self_energy(interaction, "einsum")
    return lambda G, Gbar: scale * exact(G, Gbar)

options = {"scale": 1.0, "label": "a", "loud": False}
tolerance_at = lambda scale, **_: 1e-12 + 2 * abs(scale - 1)
nb.register(nb.Kernel(name="scaled", factory=factory, options=options, tolerance_at=tolerance_at))
"""


def test_options_reach_a_file_whose_path_has_a_colon():
    write("a:b.py", SCALED)
    interaction, G = sample_interaction("diagonal", 3), sample_matrices(1, 3, np.random.default_rng(0))
    plain, sigma = (nb.self_energy(interaction, f"./a:b.py{more}") for more in ("", ":scale=2:loud=true:label=7"))
    assert sigma.options == {"scale": 2.0, "label": "7", "loud": True}
    assert (plain.approximate, sigma.approximate) == (False, True)
    np.testing.assert_allclose(sigma(G, G), 2 * plain(G, G))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sparse:treshold=1", "threshold"),
        ("sparse:1e-3", "sparse:KEY=VALUE"),
        ("sparse:threshold=", "finite number"),
        ("sparse:threshold=nan", "finite number"),
        ("sparse:threshold=-1", "at least 0"),
        ("sparse:threshold=0:threshold=0.1", "twice"),
        ("stochastic:samples=1.5", "whole number"),
        ("stochastic:samples=0", "positive"),
        ("stochastic:samples=1e12", "past the limit"),
        ("gemm:precision=half", "double or single"),
        ("einsum:x=1", "einsum option"),
        ("auto:error=2", "below 1"),
        ("sparse:all", "choose one"),
    ],
)
def test_a_bad_option_is_named(name, words):
    with pytest.raises(nb.InputError, match=words):
        nb.self_energy(sample_interaction("general", 3), name)


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
@pytest.mark.parametrize("size", [3, 17])
@pytest.mark.parametrize("scale", [1.0, 1e-25])
def test_single_precision(family, size, scale):
    interaction = nb.General(scale * sample_interaction(family, size).v)
    G, Gbar = sample_matrices(4, size, np.random.default_rng(0)).reshape(2, 2, size, size)
    found = nb.self_energy(interaction, "gemm:precision=single")(G, Gbar)
    assert 1e-9 < relative_error(found, nb.self_energy(interaction, "einsum")(G, Gbar)) < 1e-5


def test_a_run_stores_its_options_and_says_that_it_is_approximate(cli):
    run = ["run", "hydrogen", "--size", 4, "--propagator", "gkba"]
    code, out, _ = cli(*run, "--steps", 8, "--kernel", "gemm:precision=single", "--out", "a.h5")
    assert code == 0 and "(approximate)" in out
    assert nb.load_run("a.h5").settings["kernel_options"] == {"precision": "single"}
    assert "error of Σ" in out and 1e-9 < nb.load_run("a.h5").settings["kernel_error"] < 1e-5
    _, out, err = cli(*run, "--steps", 12, "--kernel", "gemm", "--out", "a.h5", "--resume")
    assert "(approximate)" in out and "began with the kernel gemm:precision=single" in err
    assert nb.load_run("a.h5").settings["earlier_kernels"] == ["gemm:precision=single"]
    assert "approximate" not in cli(*run, "--steps", 8, "--kernel", "gemm", "--out", "b.h5")[1]


@pytest.mark.parametrize("propagator", ["gkba", "kbe"])
def test_the_rounding_of_a_kernel_does_not_stop_the_first_steps(propagator):
    exact, rng = nb.kernels()["einsum"].factory, np.random.default_rng(0)

    def noisy(interaction):
        return lambda G, Gbar: exact(interaction)(G, Gbar) * (1 + 1e-7 * rng.normal(size=G.shape))

    nb.register(nb.Kernel(name="noisy", factory=noisy, tolerance=1e-5))
    setup = nb.cases()["ohno"].build(4)
    ours, clean = (nb.propagate(setup.system, setup.rho0, 0.05, 8, propagator, name) for name in ("noisy", "einsum"))
    assert np.abs(ours.rho - clean.rho).max() < 1e-7
