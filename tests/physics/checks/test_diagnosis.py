import numpy as np
import pytest

import negfbench as nb
from helpers import register_like_einsum
from negfbench.model.formulas import literal_terms
from negfbench.suites.pytest_checks import checks_by_name


def right(v, G, Gbar):
    bubble, exchange = literal_terms(v, G, Gbar)
    return 2 * bubble - exchange


def mutating(v, G, Gbar):
    result = right(v, G, Gbar)
    Gbar *= 2
    return result


def run_check(plugin, name):
    return next(check for check in checks_by_name([plugin]) if check.name == name).run()


@pytest.mark.parametrize(
    ("function", "check", "diagnosis"),
    [
        (lambda v, G, Gbar: right(v, G, Gbar.T), "formula", "Gbar is transposed"),
        (lambda v, G, Gbar: 2 * literal_terms(v, G, Gbar)[0], "formula", "exchange term is missing"),
        (lambda v, G, Gbar: np.subtract(*literal_terms(v, G, Gbar)), "formula", "factor 2"),
        (lambda v, G, Gbar: right(v.transpose(0, 3, 1, 2), G, Gbar), "formula", "chemists' order"),
        (lambda *arrays: right(*arrays).astype(np.complex64), "formula", "single precision"),
        (lambda *arrays: right(*arrays) * np.nan, "formula", "none of the usual"),
        (lambda *arrays: 1.01 * right(*arrays), "trajectory", "from that of einsum"),
        (mutating, "purity", "mutated its input"),
    ],
)
def test_slips_are_named(function, check, diagnosis):
    nb.register(function, name="slip")
    with pytest.raises(AssertionError, match=diagnosis):
        run_check("slip", f"{check} general")


def test_a_reused_output_buffer_is_caught():
    buffer = np.empty((3, 4, 4), complex)
    nb.register(nb.Kernel(name="slip", factory=lambda _: lambda G, Gbar: np.add(G, Gbar, out=buffer[: len(G)])))
    with pytest.raises(AssertionError, match="overwrote"):
        run_check("slip", "purity general")


def test_an_approximate_kernel_is_held_to_its_own_tolerance():
    def factory(interaction):
        return lambda G, Gbar: right(interaction.dense(), G, Gbar).astype(np.complex64)

    nb.register(nb.Kernel(name="single", factory=factory, tolerance=1e-6))
    assert run_check("single", "formula general").startswith("error")


def test_a_missing_plugin_fails_instead_of_passing_no_checks():
    with pytest.raises(AssertionError, match="pip install"):
        run_check("absent", "loading")


def test_check_from_python():
    register_like_einsum("doubled", lambda result: 2 * result)
    good, bad = nb.check(["einsum"]), nb.check("doubled")
    assert (good.ok, bad.ok) == (True, False)
    assert {outcome.status for outcome in bad.failures} == {"wrong"}
    assert "FAILED" in repr(bad)
