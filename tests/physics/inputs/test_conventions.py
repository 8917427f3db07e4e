"""Every route for integrals meets the same check."""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from negfbench.model.conventions import in_orbitals
from negfbench.model.samples import FAMILIES, sample_interaction

METHANE = nb.cases()["methane"].build(6).system
ENERGY = nb.hartree_fock(METHANE).energy
CHEMIST = METHANE.interaction.v.transpose(0, 3, 1, 2)
PHYSICIST = CHEMIST.transpose(0, 2, 1, 3)
RNG = np.random.default_rng


def by_arrays(eri, h=METHANE.h, **options):
    return nb.System(h, nb.General.from_chemist(eri, **options), 8, METHANE.e_core)


def by_npz(eri, h=METHANE.h, order="chemist", **arrays):
    np.savez("s.npz", h=h, eri=eri, n_electrons=8, e_core=METHANE.e_core, **arrays)
    return nb.read_npz("s.npz", order=order)


def by_fcidump(eri, h=METHANE.h, keep=lambda *_: True, **options):
    size = len(eri)
    lines = [
        f"{float(eri[index])!r} " + " ".join(str(i + 1) for i in index)
        for index in np.ndindex(eri.shape)
        if keep(*index)
    ]
    lines += [f"{float(h[i, j])!r} {i + 1} {j + 1} 0 0" for i, j in product(range(size), repeat=2)]
    Path("FCIDUMP").write_text("\n".join([f"&FCI NORB={size} NELEC=8 /", *lines, f"{METHANE.e_core!r} 0 0 0 0"]))
    return nb.read_fcidump("FCIDUMP", **options)


def energy(system):
    return nb.hartree_fock(system).energy


def complaint(route, *arguments, **options):
    """What is said, as a refusal or a warning."""
    with pytest.raises((nb.InputError, nb.PhysicsWarning)) as caught:
        route(*arguments, **options)
    return str(caught.value)


ROUTES = pytest.mark.parametrize("route", [by_arrays, by_npz, by_fcidump])


@ROUTES
def test_a_wrong_order_is_named(route):
    assert "they fit 'physicist'" in complaint(route, PHYSICIST)


def test_the_order_can_be_stated():
    for found in (by_fcidump(PHYSICIST, order="physicist").interaction, nb.General(PHYSICIST, order="physicist")):
        np.testing.assert_array_equal(found.v, METHANE.interaction.v)
    assert "they fit 'chemist'" in complaint(nb.General, CHEMIST)


def test_a_wrong_order_is_named_where_only_the_magnitudes_tell():
    def one_copy(i, k, j, l):
        return i >= j and k >= l and (i, j) >= (k, l)

    assert "they fit 'physicist'" in complaint(by_fcidump, PHYSICIST, keep=one_copy)
    assert energy(by_fcidump(PHYSICIST, keep=one_copy, order="physicist")) == pytest.approx(ENERGY, abs=1e-10)
    phased = in_orbitals(METHANE.interaction.v, np.diag(np.exp(1j * np.arange(6))), eightfold=False)
    assert nb.General(phased).v.dtype == complex
    assert "they fit 'physicist'" in complaint(nb.General, phased.swapaxes(2, 3))


@ROUTES
@pytest.mark.parametrize("direct", [1, 2])
def test_antisymmetrised_integrals_are_named(route, direct):
    assert "antisymmetrised" in complaint(route, direct * CHEMIST - CHEMIST.swapaxes(1, 3))


def test_a_file_of_antisymmetrised_integrals_is_refused():
    with pytest.raises(nb.InputError, match="antisymmetrised"):
        by_npz(PHYSICIST - PHYSICIST.swapaxes(2, 3), order="physicist")


def test_an_ambiguous_model_is_only_warned_of_until_its_order_or_symmetry_is_stated():
    p, q, r, s = np.indices((6,) * 4)
    ring = ((p - q + r - s) % 6 == 0) / 3
    assert not by_arrays(ring).interaction.eightfold
    scale = np.linspace(1, 1.0001, 6)
    uneven = ring * scale[p] * scale[q] * scale[r] * scale[s]
    for route in (by_arrays, by_fcidump):
        with pytest.warns(nb.PhysicsWarning, match="index order"):
            route(uneven)
        route(uneven, symmetry=4)
    by_fcidump(uneven, order="chemist")
    by_npz(uneven)


@pytest.mark.parametrize("family", FAMILIES)
def test_valid_integrals_draw_no_warning(family):
    with warnings.catch_warnings(action="error"):
        for size, seed in product(range(1, 8), range(6)):
            v = sample_interaction(family, size, seed).dense()
            np.testing.assert_array_equal(nb.General(v).v, v)


@ROUTES
@pytest.mark.parametrize(
    ("noise", "stored"),
    [
        (1e-7, lambda x: x.astype(np.float32)),
        (1e-7, lambda x: x.astype(np.float32).astype(float)),
        (1e-7, lambda x: x.round(6)),
    ],
    ids=["single", "widened", "printed"],
)
def test_rounding_is_judged_by_the_precision_of_the_data(route, noise, stored):
    eri, h = (stored(x + noise * RNG(0).normal(size=x.shape)) for x in (CHEMIST, METHANE.h))
    system = route(eri, h)
    assert energy(system) == pytest.approx(ENERGY, abs=3e-5)
    assert system.interaction.eightfold


@ROUTES
def test_magnified_rounding_passes_and_one_slip_of_its_size_does_not(route):
    assert energy(route(CHEMIST + 3e-6 * RNG(0).normal(size=CHEMIST.shape))) == pytest.approx(ENERGY, abs=2e-4)
    slipped = CHEMIST.copy()
    slipped[0, 0, 1, 1] += 2e-5
    with pytest.raises(nb.InputError, match=r"exchange symmetry|conflicting records"):
        route(slipped)


@pytest.mark.parametrize("route", [by_arrays, by_npz])
def test_packed_integrals(route):
    pairs = np.tril_indices(6)
    fourfold = CHEMIST[pairs][:, *pairs]
    for packed in (fourfold, fourfold[np.tril_indices(21)]):
        np.testing.assert_array_equal(route(packed).interaction.v, METHANE.interaction.v)
    assert "packed over pairs" in complaint(route, fourfold[:20, :20])


def test_a_basis_that_is_not_orthonormal():
    basis = np.eye(6) + 0.2 * RNG(1).normal(size=(6, 6))
    basis /= np.linalg.norm(basis, axis=0)
    eri = in_orbitals(METHANE.interaction.v, basis, eightfold=True).transpose(0, 3, 1, 2)
    h, overlap = basis.T @ METHANE.h @ basis, basis.T @ basis
    system = by_npz(eri, h, S=overlap, count=overlap * 2)
    assert energy(system) == pytest.approx(ENERGY, abs=1e-9)
    assert "Löwdin" in system.notes[0]
    np.testing.assert_allclose(system.operators["count"], 2 * np.eye(6), atol=1e-12)
    assert "looks like an overlap" in complaint(by_npz, eri, h, metric=overlap)
    twice = np.ix_(*[[0, 1, 2, 3, 4, 4]] * 4)
    assert "linearly dependent" in complaint(
        by_npz, CHEMIST[twice], S=np.eye(6)[[0, 1, 2, 3, 4, 4]][:, [0, 1, 2, 3, 4, 4]]
    )
    assert list(by_npz(CHEMIST, S=overlap - np.eye(6)).operators) == ["S"]


def test_an_overlap_that_is_not_that_of_the_integrals_changes_nothing():
    basis = np.eye(6) + 0.2 * RNG(1).normal(size=(6, 6))
    with pytest.warns(nb.PhysicsWarning, match="if it is, leave that matrix out"):
        assert energy(by_npz(CHEMIST, S=basis.T @ basis)) == pytest.approx(ENERGY)


@pytest.mark.parametrize("route", [by_arrays, by_npz])
@pytest.mark.parametrize("layout", ["ijkl,ab,cd->iajbkcld", "ijkl,ab,cd->aibjckdl"])
def test_spin_orbitals_are_named(route, layout):
    eri = np.einsum(layout, CHEMIST, np.eye(2), np.eye(2)).reshape((12,) * 4)
    assert "spin orbitals" in complaint(route, eri, np.eye(12))
