"""A kernel for real integrals only, wherever kernels are used."""

import json

import pytest

import negfbench as nb
from helpers import fake_plugin, negfbench, outcomes, python, write
from negfbench.model.samples import sample_interaction

REAL_ONLY = """
    import numpy as np, negfbench as nb

    def factory(interaction):
        if np.iscomplexobj(interaction.dense()) or interaction.size == 3:
            raise nb.Unsupported("real integrals only, and never three")
        return nb.self_energy(interaction, "einsum")

    @nb.hookimpl
    def negfbench_self_energy_kernels():
        return [nb.Kernel(name="real", factory=factory, kinds="general")]
"""


@pytest.fixture
def site(tmp_path):
    fake_plugin(tmp_path / "site", "real", REAL_ONLY)
    return tmp_path / "site"


def test_check_and_pytest_skip_with_the_reason(site):
    done = negfbench("check", "--kernels", "real", site=site)
    assert done.returncode == 0 and "skipped" in done.stdout and "real integrals only" in done.stdout
    write("test_it.py", "import pytest\n@pytest.mark.negfbench('real')\ndef test(negfbench_check): negfbench_check()")
    tests = python("-m", "pytest", "-q", "-rs", site=site).stdout
    assert outcomes(tests) == {"passed", "skipped"} and "real integrals only" in tests


def test_bench_skips_with_the_reason(cli):
    sweep = ("--interactions", "general-complex,general", "--sizes", 2, "--batches", 1, "--processes", 1)
    code, out, _ = cli("bench", "--kernels", write("real.py", REAL_ONLY), *sweep, "--out", "r.json")
    assert (code, "real integrals only" in out) == (0, True)
    assert [cell.status for cell in nb.load_results("r.json").cells] == ["skipped", "ok"]


def test_asv_and_auto_skip(site):
    script = """
import negfbench as nb
from negfbench.registry.loading import registry
from negfbench.tracking import steady_times
print(steady_times(["real"], ["general-complex"], [4])["real", "general-complex", 4].entry.detail)
registry().records["kernel"] = {name: nb.kernels()[name] for name in ("real", "einsum")}
print(nb.self_energy(nb.toolkit.sample_interaction("general-complex", 4), "auto").selection["real"])
"""
    done = python("-W", "error", "-c", script, site=site)
    assert done.stdout.count("real integrals only") == 2, done.stderr


def test_using_it_by_name_is_refused_with_the_reason():
    with pytest.raises(nb.Unsupported, match="declines this interaction: real integrals only"):
        nb.self_energy(sample_interaction("general-complex", 2), write("real.py", REAL_ONLY))


def test_cpp_without_a_compiler_is_unavailable_and_nothing_fails():
    bare = {"env": {"CXX": "no-such-compiler"}}
    listing = json.loads(negfbench("plugins", "--json", **bare).stdout)
    assert not listing["errors"] and "cpp" in [each["plugin"] for each in listing["unavailable"]]
    assert "no C++ compiler" in negfbench("bench", "--kernels", "cpp", **bare).stderr
    tests = python("-m", "pytest", "-q", "--pyargs", "pytest_negfbench", "-k", "cpp", **bare)
    assert (tests.returncode, outcomes(tests.stdout)) == (0, {"skipped"})
