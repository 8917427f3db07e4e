"""What the harness does about devices, whichever libraries are installed."""

import json
import os
import sys
from dataclasses import replace

import numpy as np
import pytest

import negfbench as nb
from helpers import cell, fake_plugin, negfbench, python, results_of, write
from negfbench.harness.candidates import finding
from negfbench.harness.timing import limits
from negfbench.registry.loading import registry

# Its copies take 30 ms, and the result of `later` is there only after that many seconds.
SLOW_LIBRARY = """
    import time
    from types import SimpleNamespace
    import numpy as np

    __version__ = "0.1"
    __array_namespace_info__ = lambda: SimpleNamespace(devices=lambda: ["cpu", "slow"])

    class Array:
        device = "slow"

        def __init__(self, data, ready=0.0):
            self.data, self.ready, self.shape, self.ndim = data, ready, data.shape, data.ndim

        def __getitem__(self, index):
            time.sleep(max(0.0, self.ready - time.monotonic()))
            return self.data[index]

        def __dlpack__(self, **options):
            if options:
                time.sleep(0.03)
                self[...]
            return self.data.__dlpack__()

        __dlpack_device__ = lambda self: (2, 0)
        __matmul__ = __add__ = lambda self, other: later(self.data, 0.03)

    def asarray(data, dtype, device, copy):
        time.sleep(0.03)
        return Array(np.array(data))

    def later(data, seconds):
        return Array(data, time.monotonic() + seconds)
"""
ONE_CELL = {"interactions": ["diagonal"], "sizes": [4], "batches": [1]}


@pytest.fixture
def slow(tmp_path):
    write("slow_arrays.py", SLOW_LIBRARY)
    sys.path.insert(0, str(tmp_path))


def on_site(seconds, interaction):
    import slow_arrays

    UU = np.outer(interaction.U, interaction.U)
    return lambda G, Gbar: slow_arrays.later(UU * G.data**2 * Gbar.data.mT, seconds)


def test_neither_a_late_sigma_nor_a_copy_falsifies_its_time(slow):
    for name, seconds in (("prompt", 0.0), ("late", 0.02)):
        factory = lambda interaction, seconds=seconds: on_site(seconds, interaction)  # noqa: E731
        nb.register(factory=factory, name=name, kinds="diagonal", arrays="slow_arrays")
    prompt, late = nb.measure(["prompt", "late"], ["diagonal"], [4], batches=[2], processes=1).cells
    assert prompt.call_seconds < 0.015 and late.call_seconds >= 0.02
    # Three copies, for two Σ.
    assert prompt.transfer_seconds >= 0.045 and (prompt.device, prompt.library) == ("slow", "slow_arrays 0.1")
    # The library tells nothing of its memory, and the host's is not the answer.
    assert prompt.peak_bytes is None
    assert prompt.limit_seconds >= 14 * 4**2 / prompt.device_flops_per_second > 14 * 4**2 / 2e9


def test_neither_a_late_result_nor_a_copy_falsifies_the_time_of_an_operation(slow):
    def double(x, seconds):
        import slow_arrays

        return slow_arrays.later(2 * x.data, seconds)

    nb.register(
        nb.Benchmark(name="double", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: 2 * x, sizes=[3])
    )
    nb.register(double, benchmark="double", arrays="slow_arrays", options={"seconds": 0.0})
    prompt, late = nb.measure(["double", "double:seconds=0.02"], benchmark="double", processes=1).cells
    assert prompt.seconds < 0.015 and late.seconds >= 0.02 and prompt.transfer_seconds >= 0.06


def test_auto_counts_the_copies(slow):
    nb.register(factory=lambda each: on_site(0.0, each), name="prompt", kinds="diagonal", arrays="slow_arrays")
    sigma = nb.self_energy(nb.Diagonal([1.0, 2.0]), "auto")
    assert sigma.kernel != "prompt" and sigma.selection["prompt"] >= 0.09 / 64


def test_the_table_says_when_copies_would_eat_the_gain():
    there = {"device": "cuda:0 (a GPU)", "library": "torch 9"}
    cells = [cell("einsum", size, 1e-3) for size in (4, 8)]
    cells += [cell("mine", size, 1e-4, transfer_seconds=copies, **there) for size, copies in ((4, 2e-3), (8, 1e-4))]
    text = str(results_of(*cells))
    assert "on 1 of these, the copies to its device and back would eat the gain" in text
    small, large = [line for line in text.splitlines() if "cuda:0" in line]
    assert small.split()[-6:] == ["10×", "0.476×", "copies", "eat", "the", "gain"] and large.split()[-2:] == [
        "10×",
        "5×",
    ]


def test_an_accelerator_is_not_judged_by_the_processors_clock_or_limit():
    old = cell("mine", 4, 1e-3, device="cuda:0 (a GPU)", library="torch 8", limit_seconds=1e-4)
    old = replace(old, samples=[1e-3] * 5, yardsticks=[1e-5] * 5, processes=5)
    new = replace(old, samples=[2e-3] * 5, yardsticks=[2e-5] * 5, library="torch 9")
    (change,) = comparison = nb.compare(results_of(old), results_of(new))
    assert change.verdict == "slower" and old.with_limit_times(0.5).limit_seconds == 1e-4
    assert "mine ran on cuda:0 (a GPU) with torch 8, now on cuda:0 (a GPU) with torch 9" in comparison.warnings


def test_the_limit_of_a_device_is_measured_in_the_kernels_precision():
    found = limits.device_limits("array_api_strict", "no_float64", "float32")
    assert found["gemm_flops_per_second"] > 0 and limits.seconds_to_stream(2**30, found) > 0
    with pytest.raises(nb.Unsupported, match="no_float64 takes no array of float64"):
        limits.device_limits("array_api_strict", "no_float64", "float64")


@pytest.mark.own_fork_servers
def test_a_worker_with_a_device_is_no_fork():
    def tell(U, G, Gbar):
        with open("parents", "a") as file:
            print(os.getppid(), file=file)
        return U[:, None] * U[None, :] * G * G * Gbar.T

    nb.register(tell, kinds="diagonal", arrays="array_api_strict")
    assert nb.check(["tell"]).ok and nb.measure(["tell"], **ONE_CELL, processes=1).cells[0].ok
    assert "tell" in nb.self_energy(nb.Diagonal([1.0]), "auto").selection
    assert set(np.loadtxt("parents")) == {os.getpid()}


def test_without_a_gpu_nothing_imports_a_library_unasked(tmp_path):
    for name in ("torch", "jax", "cupy"):
        write(f"{name}.py", f"open('imported {name}', 'w'); raise ImportError('it is broken')")
    hidden = {"site": tmp_path, "env": {"CUDA_VISIBLE_DEVICES": ""}}
    sweep = ["bench", "--interactions", "diagonal", "--sizes", 4, "--batches", 1, "--processes", 1, "--json"]
    assert "torch" not in json.loads(negfbench(*sweep, **hidden).stdout)["settings"]["kernels"]
    script = "import negfbench as nb; sigma = nb.self_energy(nb.Diagonal([1]), 'auto')"
    script += "; print(nb.kernels()['cupy'].arrays, *sigma.selection)"
    first, *tried = python("-c", script, **hidden).stdout.split()
    assert first == "cupy" and "gemm" in tried and not list(tmp_path.glob("imported*"))
    named = negfbench(*sweep, "--kernels", "torch", "--force", **hidden)
    assert "nothing was timed: torch cannot be imported: it is broken" in named.stderr


def test_with_a_gpu_the_default_sweep_takes_its_kernels(monkeypatch):
    from negfbench.harness.timing.suite import Request
    from negfbench.suites.self_energy import chosen_kernels

    registry().add(nb.Kernel(name="theirs", factory=print, arrays="cupy"), "a package")
    for has_gpu in (False, True):
        monkeypatch.setattr(finding, "has_gpu", lambda has_gpu=has_gpu: has_gpu)
        assert ("theirs" in [each.label for each in chosen_kernels(Request(choices={}))]) == has_gpu


def test_a_library_that_is_not_installed_is_a_skip_under_pytest(tmp_path):
    source = "import negfbench as nb; nb.register(print, name='theirs', arrays='no_such_library')"
    fake_plugin(tmp_path / "site", "theirs", source)
    done = python("-m", "pytest", "-q", "-rs", "--pyargs", "pytest_negfbench", "-k", "theirs", site=tmp_path / "site")
    assert done.returncode == 0 and "no_such_library cannot be imported" in done.stdout


def test_a_result_on_a_device_that_was_not_declared_says_how_to_declare_it():
    import array_api_strict as xp

    def factory(interaction):
        return lambda G, Gbar: xp.asarray(G, device=xp.Device("device1"))

    with pytest.raises(nb.InputError, match="say so by arrays='array_api_strict'"):
        nb.self_energy(nb.Diagonal([1.0]), nb.Kernel(name="mine", factory=factory))([[1]], [[1]])


@pytest.mark.parametrize(
    ("given", "name"), [("jax.numpy", "jax"), ("array-api-strict", "array_api_strict"), (np, "numpy")]
)
def test_a_library_may_be_named_in_several_ways(given, name):
    kernel = nb.Kernel(name="mine", factory=print, arrays=given, options={"a": 1}, tolerance_at=lambda a: 1e-3)
    assert (kernel.arrays, kernel.options) == (name, {"a": 1, "device": "auto"})


@pytest.mark.parametrize(
    ("given", "message"), [(3, "arrays names a library"), ("json", "does not follow the array API")]
)
def test_what_is_no_array_library_is_refused(given, message):
    with pytest.raises(nb.InputError, match=message):
        nb.self_energy(nb.Diagonal([1.0]), nb.Kernel(name="mine", factory=print, arrays=given))
