"""Kernels in the arrays of each library that `--libraries` names, on its first accelerator."""

import json
import math
import re
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, commit_all, git, negfbench, outcomes, python, write
from negfbench.host.devices import find_device
from negfbench.model.formulas import literal_sigma
from negfbench.model.samples import FAMILIES, sample_interaction, sample_matrices

arrays = import_module("negfbench_bundled.negfbench_arrays")

ON_SITE = """
    arrays = "{library}"
    import negfbench as nb

    @nb.register(kinds="diagonal")
    def on_site(U, G, Gbar):
        assert type(U) is type(G) is type(Gbar) and "numpy" not in type(G).__module__.split(".")[0]
        for _ in range({repeats}):
            sigma = U[:, None] * U[None, :] * G * G * Gbar.T
        return sigma
"""
ONE_CELL = {"interactions": ["diagonal"], "sizes": [4], "batches": [1]}


def on_site(U, G, Gbar):
    return U[:, None] * U[None, :] * G * G * Gbar.T


def product_benchmark():
    return nb.Benchmark(
        name="product",
        fixed=lambda n, rng: (rng.normal(size=(n, n)),),
        inputs=lambda n, rng: ({"x": rng.normal(size=n)}, rng.integers(9, size=n), 2.0),
        reference=lambda a, given, k, factor: (factor * (a @ given["x"]), k + k),
        sizes=[6],
        flops=lambda n: 2 * n**2,
    )


def test_the_default_device_is_the_first_accelerator(library, request):
    device = find_device(library)
    if request.config.getoption("--gpu"):
        assert device.name.startswith("cuda:0 (") and device.has_own_memory
    elif library == "array_api_strict":
        assert device.name == "device1"
    assert device.facts()["library"].startswith(f"{library} {import_module(library).__version__}")
    for array in (np.arange(6.0)[::-1], np.eye(2, 3, dtype=complex).T, np.array(2**40), np.array([True])):
        back = device.fetch(moved := device.put(array))
        assert device.owns(moved) and back.dtype == array.dtype and np.array_equal(back, array)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("slab", [0, 2])
def test_the_plugin_gives_the_formula_in_any_slabs_and_pieces(library, family, slab, monkeypatch):
    for name in ("ENTRIES_ON_CPU", "ENTRIES_ON_GPU") if slab else ():
        monkeypatch.setattr(arrays.library, name, 1000 if "general" in family else 200)
    interaction, (G, Gbar) = (
        sample_interaction(family, 5),
        sample_matrices(6, 5, np.random.default_rng(0)).reshape(2, 3, 5, 5),
    )
    nb.register(arrays.kernel(library), name="ours")
    found = nb.self_energy(interaction, f"ours:slab={slab}")(G, Gbar)
    np.testing.assert_allclose(found, literal_sigma(interaction, G, Gbar), rtol=0, atol=1e-13 * np.abs(found).max())


def test_the_plugin_passes_its_checks(library):
    checks = nb.check([arrays.kernel(library)])
    assert {each.status for each in checks} == {"ok"}, checks


def test_a_run_takes_it_and_names_the_device(library):
    setup = nb.cases()["methane"].build(8)
    ours, usual = (
        nb.propagate(setup.system, setup.rho0, 0.02, 5, "gkba", kernel=each)
        for each in (arrays.kernel(library), "gemm")
    )
    np.testing.assert_allclose(ours.rho, usual.rho, atol=1e-12)
    assert ours.settings["kernel_device"] == find_device(library).facts()


@pytest.mark.parametrize("is_plain", [True, False])
def test_the_librarys_own_arrays_stay_on_the_device(library, is_plain):
    device, interaction = find_device(library), sample_interaction("diagonal", 3)
    nb.register(on_site, name="plain", kinds="diagonal", arrays=library)
    sigma = nb.self_energy(interaction, "plain" if is_plain else arrays.kernel(library))
    G, Gbar = sample_matrices(2, 3, np.random.default_rng(0))
    found = sigma(*device.put([G, Gbar.real.copy()]))
    assert device.owns(found) and tuple(sigma(*device.put([np.empty((0, 3, 3))] * 2)).shape) == (0, 3, 3)
    np.testing.assert_allclose(device.fetch(found), on_site(interaction.U, G, Gbar.real), atol=1e-14)


def test_a_file_is_checked_ranked_and_tested(library, cli):
    write("mine.py", ON_SITE.format(library=library, repeats=1))
    assert cli("check", "--kernels", "./mine.py")[0] == 0
    sweep = "bench --kernels ./mine.py,einsum --interactions diagonal --sizes 4 --batches 3 --processes 2 --csv r.csv"
    code, out, _ = cli(*sweep.split(), "--out", "r.json")
    results, facts = nb.load_results("r.json"), find_device(library).facts()
    rows = {row["kernel"]: row for row in results.rows()}
    assert code == 0 and "Kernels on a device" in out and f"{facts['library']} on {facts['device']}" in out
    assert facts.items() <= rows["./mine.py"].items() and rows["./mine.py"]["transfer_seconds"] > 0
    assert (rows["einsum"]["device"], rows["einsum"]["transfer_seconds"]) == ("cpu", None)
    assert results.software[library] == import_module(library).__version__
    assert (rows["./mine.py"]["device_flops_per_second"] is None) == (facts["device"] == "cpu")
    write(
        "test_mine.py",
        "import pytest\n@pytest.mark.negfbench('./mine.py')\ndef test(negfbench_check): negfbench_check()",
    )
    assert outcomes(python("-m", "pytest", "-q", "test_mine.py").stdout) == {"passed"}


@pytest.mark.parametrize("function", ["def sigma(U, G, Gbar, device)", "def factory(interaction, device)"])
def test_a_files_function_may_need_the_device(library, function):
    write("mine.py", f"arrays = '{library}'\n{function}:\n    raise RuntimeError(repr(device))")
    with pytest.raises(RuntimeError) as raised:
        nb.self_energy(sample_interaction("general", 1), "./mine.py")([[1]], [[1]])
    assert str(raised.value) == repr(find_device(library).handle)


def test_the_manuals_factory_is_right(library):
    if library != "torch":
        pytest.skip("it is written in PyTorch")
    write("mine.py", re.search(r"```py\n(.*?)```", (ROOT / "docs/gpus.md").read_text(), re.S)[1])
    assert nb.measure(["./mine.py"], ["general"], [4], batches=[2], processes=1).cells[0].ok


def test_a_benchmarks_file_names_the_library_of_its_kernels_and_a_narrow_result_is_judged(library):
    narrowed = {"torch": ".bfloat16()", "jax": ".astype('bfloat16')"}.get(library, "")
    source = f"""
        import negfbench as nb
        arrays = "{library}"
        inputs = lambda n, rng: (rng.normal(size=n).astype("float32"),)
        nb.register(nb.Benchmark(name="double", inputs=inputs, reference=lambda x: 2 * x, sizes=[8]))
        nb.register(lambda x: (x + x){narrowed}, name="mine", benchmark="double", tolerance=0.02)
    """
    (cell,) = nb.measure(benchmark=write("op.py", source), processes=1).cells
    assert cell.ok and cell.library.startswith(library) and (cell.error > 1e-5) == bool(narrowed), cell


def test_versus_judges_an_edit_against_its_commit(library):
    write("mine.py", ON_SITE.format(library=library, repeats=1))
    commit_all(".")
    write("mine.py", ON_SITE.format(library=library, repeats=100))
    (found,) = ratios = nb.versus("./mine.py@HEAD", "./mine.py", **ONE_CELL, seconds=0.1)
    assert found.ratio > 2 and found.old_transfer_seconds > 0 and found.new_device == find_device(library).name
    assert "with copies" in str(ratios) and f"./mine.py ran on {found.new_device} with {library}" in str(ratios)


def test_an_operation_gets_its_arrays_there_however_they_are_nested(library):
    def plain(a, given, k, factor):
        assert type(a) is type(given["x"]) is type(k) is not np.ndarray and type(factor) is float
        return factor * (a @ given["x"]), k + k

    def factory(a, device):
        assert type(a) is np.ndarray and device == find_device(library).handle
        return partial(plain, find_device(library).put(a))

    kernels = [nb.Kernel(name="factory", factory=factory, benchmark="product", arrays=import_module(library)), plain]
    nb.register(benchmark := product_benchmark())
    nb.register(plain, benchmark="product", arrays=library)
    assert {each.status for each in nb.check(kernels, benchmark=benchmark)} == {"ok"}
    for cell in nb.measure(kernels, benchmark=benchmark, processes=1).cells:
        assert cell.ok and cell.transfer_seconds > 0 and cell.device == find_device(library).name, cell


def test_a_wrong_result_is_caught_as_in_numpy(library):
    nb.register(lambda U, G, Gbar: on_site(U, G, Gbar.T), name="slip", kinds="diagonal", arrays=library)
    assert "Gbar is transposed" in nb.check(["slip"]).failures[0].detail
    assert nb.measure(["slip"], **ONE_CELL, processes=1).cells[0].status == "wrong"


def test_changed_arguments_and_a_reused_result_are_seen_on_the_device(library):
    if library == "jax":
        donating = import_module("jax").jit(on_site, donate_argnums=1)
        nb.register(lambda *arguments: donating(*arguments), name="donating", kinds="diagonal", arrays=library)
        assert nb.measure(["donating"], **ONE_CELL, processes=1).cells[0].status == "wrong"
        return

    def spoiling(U, G, Gbar):
        sigma = on_site(U, G, Gbar)
        Gbar[0, 0] = 0
        return sigma

    def reusing(interaction, device):
        U, kept = find_device(library).put(interaction.U), {}

        def sigma(G, Gbar):
            kept.setdefault(tuple(G.shape), G + 0)[...] = (
                U[:, None] * U[None, :] * G * G * find_device(library).xp.moveaxis(Gbar, 1, 2)
            )
            return kept[tuple(G.shape)]

        return sigma

    nb.register(spoiling, kinds="diagonal", arrays=library)
    nb.register(factory=reusing, name="reusing", kinds="diagonal", arrays=library)
    slips = {each.plugin: each.detail for each in nb.check(["spoiling", "reusing"]).failures if "purity" in each.check}
    assert "mutated its input" in slips["spoiling"] and "overwrote its result" in slips["reusing"]
    assert "changed its input" in nb.measure(["spoiling"], **ONE_CELL, processes=1).cells[0].detail

    def scaling(place, a, given, k, factor):
        result = factor * (a @ given["x"]), k + k
        (a, given["x"])[place][...] = 0
        return result

    nb.register(benchmark := product_benchmark())
    for place in (0, 1):
        nb.register(partial(scaling, place), name=f"spoils{place}", benchmark="product", arrays=library)
    cells = nb.measure(["spoils0", "spoils1"], benchmark=benchmark, processes=1).cells
    assert [cell.status for cell in cells] == ["wrong"] * 2 and "the dict in place 2" in cells[1].detail


def test_a_missing_or_full_device_costs_only_that_cell(library):
    def greedy(U, G, Gbar, device):
        if G.shape[0] == 5:
            there = find_device(library)
            there.xp.ones(2**45, **({} if library == "cupy" else {"device": device})) + 1
        return on_site(U, G, Gbar)

    nb.register(greedy, kinds="diagonal", arrays=library)
    results = nb.measure(["greedy", "greedy:device=cuda:77"], ["diagonal"], [5, 6], batches=[1], processes=1)
    cells = {(cell.kernel, cell.size): cell for cell in results.cells}
    assert [cell.status for cell in cells.values()] == ["memory", "skipped", "ok", "skipped"]
    assert cells["greedy", 5].detail.startswith(f"the memory of {find_device(library).name} is full")
    assert cells["greedy:device=cuda:77", 6].detail.startswith(f"{library} finds no device 'cuda:77' here")
    assert f"greedy:device=cuda:77 is skipped: {library} finds" in str(results)
    (failure,) = nb.check(["greedy:device=cuda:77"]).failures
    assert failure.detail.startswith("nothing was checked")


def test_a_history_finds_the_slow_commit(library):
    write("negfbench.toml", 'version = 1\nbenchmark = "op.py"\n')
    source = f"""
        import negfbench as nb
        inputs = lambda n, rng: (rng.normal(size=n),)
        nb.register(nb.Benchmark(name="double", inputs=inputs, reference=lambda x: 2 * x, sizes=[8]))
        nb.register(lambda x: [x + x for _ in range(REPEATS)][0], name="mine", benchmark="double", arrays="{library}")
    """
    write("op.py", source.replace("REPEATS", "1"))
    commit_all(".")
    write("op.py", source.replace("REPEATS", "200"))
    git(".", "commit", "-am", "Repeat")
    if library == "array_api_strict":
        # A library may be missing at first, and then come by way of PYTHONPATH, as from a cluster's modules.
        write("../broken/array_api_strict.py", "raise ImportError('it is not built')")
        missing = negfbench("history", "HEAD~1..HEAD", site=Path("../broken").absolute())
        assert missing.returncode == 1 and "array_api_strict cannot be imported: it is not built" in missing.stdout
    done = negfbench("history", "HEAD~1..HEAD", "--json")
    (step,) = json.loads(done.stdout)["regressions"]
    assert step["commit"] == git(".", "rev-parse", "HEAD").decode().strip()


def test_work_that_is_still_under_way_is_on_the_clock(library):
    """Each kernel comes back at once. One waits by itself, one returns its late result, and one keeps it aside."""
    if library == "array_api_strict":
        pytest.skip("it is never late")
    size = 500 if find_device(library).name == "cpu" else 4096

    def factory(how):
        device = find_device(library)
        a, aside = device.put(np.full((size, size), 1 / size)), []
        streams = getattr(device.library, "cuda", None) if device.name != "cpu" else None
        stream = streams.Stream(**({"non_blocking": True} if library == "cupy" else {})) if streams else None

        def kernel(x):
            if how == "aside" and stream:
                with stream if library == "cupy" else streams.stream(stream):
                    aside[:] = [a @ a]
            else:
                aside[:] = [a @ a]
            if how == "waits":
                float(aside[0][0, 0])
            return x + 0 * aside[0][0, 0] if how == "returns" else x + 0

        return kernel

    benchmark = nb.Benchmark(name="late", inputs=lambda n, rng: (rng.random(n),), reference=np.copy, sizes=[4])
    kernels = [
        nb.Kernel(name=how, factory=partial(factory, how), benchmark="late", arrays=library)
        for how in ("waits", "returns", "aside")
    ]
    waits, *others = nb.measure(kernels, benchmark=benchmark, processes=1).cells
    assert all(cell.seconds > waits.seconds / 4 for cell in others), [cell.seconds for cell in (waits, *others)]


def test_memory_and_limit_are_the_gpus(library, gpu):
    (cell,) = nb.measure([arrays.kernel(library)], ["general"], [64], batches=[1], processes=1).cells
    assert 1.4 < cell.peak_bytes / (8 * 64**4) < 4 and not cell.leaked_bytes
    assert cell.limit_seconds == pytest.approx(13 * 64**5 / cell.device_flops_per_second)
    assert cell.limit_seconds < cell.seconds < math.inf
