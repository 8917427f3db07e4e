import json

import numpy as np
import pytest

import negfbench as nb
from helpers import fake_kernel, fake_plugin, negfbench, python


def test_broken_plugins_are_named_and_the_rest_work(tmp_path):
    site = tmp_path / "site"
    fake_kernel(site, "sound")
    fake_kernel(site, "aaa", kernel_name="einsum")
    fake_plugin(site, "raises", "print('noise'); import no_such_module")
    fake_plugin(site, "exits", "raise SystemExit(3)")
    fake_plugin(site, "unmarked", "def negfbench_cases(): return []")
    fake_plugin(site, "misspelt", "import negfbench as nb\n@nb.hookimpl\ndef negfbench_self_energy_kernel(): pass")
    fake_plugin(site, "junk", "import negfbench as nb\n@nb.hookimpl\ndef negfbench_cases(): return [1]")
    listing = json.loads(negfbench("plugins", "--json", site=site).stdout)
    causes = {error["plugin"]: error["cause"] for error in listing["errors"]}
    assert causes.keys() == {"aaa", "raises", "exits", "unmarked", "misspelt", "junk"}
    assert "'einsum' is already taken" in causes["aaa"]
    assert "no_such_module" in causes["raises"]
    assert "hookimpl" in causes["unmarked"]
    assert "did you mean 'negfbench_self_energy_kernels'" in causes["misspelt"]
    origins = {kernel["name"]: kernel["origin"] for kernel in listing["kernels"]}
    assert origins["sound"] == "fake_sound 1.0"
    assert origins["einsum"].startswith("negfbench")
    assert "no_such_module" in negfbench("bench", "--kernels", "raises", site=site).stderr


def test_a_plugin_installed_alone_replaces_its_bundled_copy(tmp_path):
    fake_kernel(tmp_path / "site", "loop")
    listing = json.loads(negfbench("plugins", "--json", site=tmp_path / "site").stdout)
    assert [kernel["origin"] for kernel in listing["kernels"] if kernel["name"] == "loop"] == ["fake_loop 1.0"]
    assert not listing["errors"]


@pytest.mark.parametrize("command", ["plugins", "--help"])
def test_listing_imports_nothing_heavy(command):
    done = python("-X", "importtime", "-m", "negfbench", command)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "numpy" in imported
    assert not imported & {"numba", "matplotlib", "scipy", "h5py", "mpi4py", "pyscf"}


def test_a_plain_function_registers_and_can_be_replaced():
    for factor in (1, 2):
        nb.register(lambda U, G, Gbar, f=factor: f * np.outer(U, U) * G * G * Gbar.T, name="mine", kinds="diagonal")
        assert nb.self_energy(nb.Diagonal([2.0]), "mine")([[3]], [[5]]) == factor * 180
    with pytest.raises(nb.InputError, match="takes diagonal"):
        nb.self_energy(nb.Symmetric([[1]]), "mine")
    with pytest.raises(nb.InputError, match="already taken"):
        nb.register(np.add, name="gemm")
