import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import negfbench as nb
from negfbench.host import memory
from negfbench.model import conventions, interactions, system
from negfbench.model.samples import sample_interaction, sample_matrices
from negfbench.physics.inputs import pyscf_bridge

MIB = 2**20


@pytest.mark.parametrize(
    ("membership", "mount", "files"),
    [
        ("0::/job/step", "cgroup2 cgroup2 rw", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/other\n4:memory:/job/step",
            "cgroup cgroup rw,memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_a_cgroup_above_ours_counts_and_page_cache_does_not(
    tmp_path, monkeypatch, membership, mount, files
):
    limit, usage, cache = files
    monkeypatch.setattr(memory, "PROC", tmp_path)
    Path("cgroup").write_text(membership)
    Path("mountinfo").write_text(f"1 0 0:1 / / rw - ext4 disk rw\n36 1 0:33 / {tmp_path}/fs rw shared:9 - {mount}\n")
    Path("fs/job/step").mkdir(parents=True)
    for folder, most in (("fs/job", 300 * MIB), ("fs/job/step", "max")):
        Path(folder, limit).write_text(f"{most}\n")
        Path(folder, usage).write_text(f"{250 * MIB}\n")
        Path(folder, "memory.stat").write_text(f"anon 5\n{cache} {50 * MIB}\n")
    assert memory.shared_memory_left() == 100 * MIB
    memory.require_memory(90 * MIB, "it", "shrink it")
    with pytest.raises(nb.InputError, match=r"0\.0977 GiB is free under the job's memory limit"):
        memory.require_memory(60 * MIB, "it", "shrink it", processes=2)


def peak_of(function, *arguments, **options):
    tracemalloc.start()
    try:
        function(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
@pytest.mark.parametrize("form", ["exact", "noisy", "chemist"])
def test_the_checks_of_integrals_make_one_copy_and_leave_the_given_ones_alone(family, form):
    v = sample_interaction(family, 28).v
    given = v.transpose(0, 3, 1, 2).copy() if form == "chemist" else v.copy()
    given += (form == "noisy") * 1e-10 * np.random.default_rng(0).normal(size=v.shape)
    before, build = given.copy(), nb.General.from_chemist if form == "chemist" else nb.General
    assert peak_of(build, given, symmetry=8 if family == "general" else None) < 1.25 * v.nbytes
    np.testing.assert_array_equal(given, before)
    found = build(given).v
    assert np.abs(found - v).max() < 1e-9 and not np.shares_memory(found, given)
    assert np.array_equal(found, found.transpose(1, 0, 3, 2)) and np.array_equal(found, found.T.conj())


@pytest.mark.parametrize("family", ["general", "general-fourfold", "general-complex"])
def test_the_mean_field_of_a_large_v_needs_no_copy_of_it(family, monkeypatch):
    v, stack = sample_interaction(family, 24).v, sample_matrices(3, 24, np.random.default_rng(0))
    for most in (0, v.nbytes):
        monkeypatch.setattr(interactions, "MOST_BYTES_COPIED", most)
        interaction = nb.General(v)
        assert (peak_of(interaction.mean_field, stack[0]) < 0.2 * v.nbytes) == (most == 0)
        for rho in (stack, stack[0], stack[0].T, stack.real, stack[:1]):
            expected = 2 * np.einsum("iklj,...lk->...ij", v, rho) - np.einsum("ikjl,...lk->...ij", v, rho)
            np.testing.assert_allclose(interaction.mean_field(rho), expected, atol=1e-12)


@pytest.mark.parametrize(("most_copied", "copies"), [(0, 1.45), (2**29, 2.1)])
def test_a_molecule_is_taken_where_it_fits_and_refused_where_it_does_not(most_copied, copies, monkeypatch):
    for module in (interactions, pyscf_bridge):
        monkeypatch.setattr(module, "MOST_BYTES_COPIED", most_copied)
    pyscf = pytest.importorskip("pyscf")
    mf = pyscf.M(atom="N 0 0 0; N 0 0 1.1", basis="aug-cc-pvdz", verbose=0).RHF().run()
    peak = peak_of(nb.from_pyscf, mf)
    assert peak < copies * 8 * 46**4
    monkeypatch.setattr(memory, "_shared", lambda: (1.1 * peak, ""))
    interaction = nb.from_pyscf(mf).interaction
    monkeypatch.setattr(memory, "_shared", lambda: (0.95 * peak, ""))
    with pytest.raises(nb.InputError, match="a basis of 46 orbitals needs about"):
        nb.from_pyscf(mf)
    monkeypatch.setattr(memory, "_shared", lambda: (0.5 * interaction.v.nbytes, ""))
    with pytest.raises(nb.InputError, match="gemm with N_b = 46 needs about"):
        nb.self_energy(interaction)


@pytest.mark.parametrize("form", ["direct", "whole", "spin orbitals"])
def test_other_ways_to_the_integrals_are_taken_only_where_they_fit(form, monkeypatch):
    pyscf = pytest.importorskip("pyscf")
    mf = pyscf.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59", basis="aug-cc-pvdz", verbose=0).RHF().run()
    small = nb.from_pyscf(mf, n_orbitals=22)
    mf._eri = pyscf.ao2mo.restore(1, mf._eri, mf.mol.nao) if form == "whole" else None

    def work():
        if form == "spin orbitals":
            return nb.in_spin_orbitals(small).mean_field(np.eye(44))
        return nb.from_pyscf(mf, n_orbitals=10 if form == "whole" else 36)

    peak = peak_of(work)
    monkeypatch.setattr(memory, "_shared", lambda: (1.2 * peak, ""))
    work()
    if form != "whole":
        monkeypatch.setattr(memory, "_shared", lambda: (0.9 * peak, ""))
        with pytest.raises(nb.InputError, match="needs about"):
            work()


def assert_guard_is_near_the_peak(work, monkeypatch, least=0.95, most=1.25):
    peak = peak_of(work)
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "_shared", lambda: (most * peak, ""))
    work()
    monkeypatch.setattr(memory, "_shared", lambda: (least * peak, ""))
    with pytest.raises(nb.InputError, match="needs about"):
        work()


def test_spin_orbitals_ask_for_no_copy_that_a_large_v_does_not_get(monkeypatch):
    for module in (interactions, system):
        monkeypatch.setattr(module, "MOST_BYTES_COPIED", 0)
    small = nb.System(np.eye(16), sample_interaction("general", 16), 2)
    assert_guard_is_near_the_peak(lambda: nb.in_spin_orbitals(small).mean_field(np.eye(32)), monkeypatch)


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("kept", [8, 24])
def test_new_orbitals_ask_for_what_they_take(phase, kept, monkeypatch):
    v, orbitals = sample_interaction("general", 24).v, phase * np.eye(24)[:, :kept]
    assert_guard_is_near_the_peak(lambda: conventions.in_orbitals(v, orbitals, False), monkeypatch)


@pytest.mark.parametrize("kernel", ["gemm", "gemm:precision=single"])
@pytest.mark.parametrize("family", ["general-fourfold", "general-complex"])
def test_gemm_asks_for_what_it_takes(kernel, family, monkeypatch):
    interaction, pair = sample_interaction(family, 33), sample_matrices(2, 33, np.random.default_rng(0))
    nb.self_energy(interaction, kernel)
    with threadpool_limits(1):
        assert_guard_is_near_the_peak(lambda: nb.self_energy(interaction, kernel)(*pair), monkeypatch)


def test_gemm_goes_without_w_where_that_does_not_fit(monkeypatch):
    package = sys.modules[nb.kernels()["gemm"].factory.__module__]
    monkeypatch.setattr(package, "LARGEST_WITH_W", {4: 90, 8: 90})
    interaction, pair = sample_interaction("general", 44), sample_matrices(2, 44, np.random.default_rng(0))
    with threadpool_limits(1):
        expected = nb.self_energy(interaction, "gemm")(*pair)
        monkeypatch.setattr(memory, "_shared", lambda: (1.5 * interaction.v.nbytes, ""))
        assert peak_of(lambda: nb.self_energy(interaction, "gemm")(*pair)) < 1.5 * interaction.v.nbytes
        found = nb.self_energy(interaction, "gemm")(*pair)
    assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max()
