from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import write

ON_SITE = "np.outer(U, U) * G * G * Gbar.swapaxes(-1, -2)"
HEAD = "import numpy as np, negfbench as nb\nprint('noise')\n"


@pytest.mark.parametrize(
    "text",
    [
        f"@nb.register(kinds='diagonal')\ndef mine(U, G, Gbar): return {ON_SITE}",
        f"def factory(interaction):\n U = interaction.U\n return lambda G, Gbar: {ON_SITE}",
        f"k = nb.Kernel(name='gemm', factory=lambda i: lambda G, Gbar, U=i.U: {ON_SITE})",
    ],
)
def test_the_forms_of_a_file(text, capsys):
    before = dict(nb.kernels())
    assert nb.self_energy(nb.Diagonal([2.0]), Path(write("k.py", HEAD + text)))([[3]], [[5]]) == 180
    assert (dict(nb.kernels()), capsys.readouterr().out) == (before, "")


def test_a_plain_function_with_a_helper_is_checked_and_an_edit_counts():
    write("deep/my_terms.py", "from negfbench.model.formulas import literal_terms")
    text = "from my_terms import *\ndef sigma(v, G, Gbar):\n b, x = literal_terms(v, G, Gbar)\n return {} * b - x"
    interaction, G = nb.General([[[[1.0]]]]), np.ones((1, 1))
    assert [nb.self_energy(interaction, write("deep/k.py", text.format(k)))(G, G) for k in (2, 3)] == [1, 2]
    row = nb.measure(write("deep/k.py", text.format(2)), ["general"], [3], batches=[1], processes=1).rows()[0]
    assert (row["kernel"], row["rank"]) == ("./deep/k.py", 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x = 1", "has no kernel; define sigma"),
        ("x = 1\nimport absent", "line 2: ModuleNotFoundError"),
        ("def (", "SyntaxError.*line 1"),
        (HEAD + "nb.register(np.add)\nnb.register(np.subtract)", "has 2 kernels"),
    ],
)
def test_a_bad_file_is_named(text, cause):
    with pytest.raises(nb.InputError, match=cause):
        nb.check(write("k.py", text))


def test_register_takes_all_fields_of_a_kernel():
    nb.register(np.add, name="rough", tolerance=1e-3, summary="a sum", flops=lambda interaction: 7)
    nb.register(name="made", factory=lambda interaction: np.add, kinds="diagonal")
    assert (nb.kernels()["rough"].tolerance, nb.kernels()["rough"].flops(None)) == (1e-3, 7)
    assert nb.kernels()["made"].kinds == ("diagonal",)
    with pytest.raises(nb.InputError, match="did you mean 'tolerance'"):
        nb.register(np.add, tolerence=1)


def test_two_folders_keep_their_own_helpers():
    for folder, factor in (("old", 1), ("new", 2)):
        write(f"{folder}/own_helper.py", f"FACTOR = {factor}")
        write(f"{folder}/k.py", "def factory(_):\n from own_helper import FACTOR\n return lambda G, Gbar: FACTOR * G")
    found = [nb.self_energy(nb.Diagonal([1]), f"{folder}/k.py")([[1]], [[1]]) for folder in ("old", "new", "old")]
    assert found == [1, 2, 1]
