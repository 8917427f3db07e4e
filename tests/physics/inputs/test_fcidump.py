import gzip
import warnings
from itertools import count, product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import negfbench as nb
from negfbench.model.samples import sample_interaction, sample_system

HEADER = "&FCI NORB=2,NELEC=2,MS2=0,\n&END\n"
BODY = "0.7 1 1 1 1\n0.2 2 1 2 1\n0.6 2 2 1 1\n0.8 2 2 2 2\n-1.2 1 1 0 0\n0.1 2 1 0 0\n-0.4 2 2 0 0\n0.5 0 0 0 0\n"

HEADERS = [
    " &FCI NORB={n},NELEC={e},MS2=0,\n  ORBSYM={n}*1,\n  ISYM=1,\n &END",
    "$FCI NORB = {n} NELEC = {e}\n$END",
    "$ fci norb={n}\nnelec={e}, uhf=.false. iuhf=0 $",
    "! café, NORB=99 &END\n&FCI\nNORB={n}, ! a / b\nNELEC={e},\nTITLE='a/b &END NORB=1', FOCK=0.1,\n-0.2,\n/",
    "&FCI NORB={n},NELEC={e},PNTGRP=C2v,SYMLZ={n}*0,NPROP=1 1 1,ORBSYM(1)=0,UHF=F/",
]
REAL_FORMS = [repr, lambda x: f"{x:.16E}".replace("E", "D"), lambda x: f"{x:+.17f}"]
COMPLEX_FORMS = ["({},{})", "( {}, {} )", "{} {}"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def read(text, **options):
    Path("FCIDUMP").write_bytes(text if isinstance(text, bytes) else text.encode())
    return nb.read_fcidump("FCIDUMP", **options)


def records(system, eightfold, copies, rng):
    """The non-zero integrals, listing the first, a random one, some or all of each set of copies."""
    eri, n = system.interaction.dense().transpose(0, 3, 1, 2), system.size
    classes = set()
    for i, j, k, l in product(range(n), repeat=4):
        same = {(i, j, k, l), (j, i, l, k)} | ({(j, i, k, l), (i, j, l, k)} if eightfold else set())
        classes.add(tuple(sorted(same | {(*index[2:], *index[:2]) for index in same}, reverse=True)))
    classes |= {tuple(sorted({(i, j), (j, i)}, reverse=True)) for i, j in product(range(n), repeat=2)}
    for same in sorted(classes, key=lambda same: (-len(same[0]), same)):
        listed = {"first": 1, "random": 1, "some": rng.integers(1, len(same) + 1), "all": len(same)}[copies]
        for pick in [0] if copies == "first" else rng.permutation(len(same))[:listed]:
            if value := complex((eri if len(same[pick]) == 4 else system.h)[same[pick]]):
                yield value, (*(index + 1 for index in same[pick]), 0, 0)[:4]


def plain(listing):
    return "".join(f"{value.real!r} {i} {j} {k} {l}\n" for value, (i, j, k, l) in listing) + "0.0 0 0 0 0\n"


def momentum_ring(size):
    i, j, k, l = np.indices((size,) * 4)
    return nb.System(np.diag(np.arange(1.0, size + 1)), nb.General(((i + j - k - l) % size == 0) / size), 2)


@settings(max_examples=150)
@given(
    family=st.sampled_from(["diagonal", "symmetric", "general", "general-fourfold", "general-complex"]),
    size=st.integers(3, 4),
    copies=st.sampled_from(["first", "random", "some", "all"]),
    header=st.sampled_from(HEADERS),
    real_form=st.sampled_from(REAL_FORMS),
    complex_form=st.sampled_from([None, *COMPLEX_FORMS]),
    separator=st.sampled_from([" ", "   ", "\t", ", "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " ! note\n"]),
    encoding=st.sampled_from(ENCODINGS),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 99),
)
def test_every_dialect_reads_back(
    family, size, copies, header, real_form, complex_form, separator, newline, encoding, flags, seed
):
    shuffled, zipped, final_newline = flags
    rng, (system, _) = np.random.default_rng(seed), sample_system(family, size, seed)
    if family == "general-complex":
        complex_form = complex_form or COMPLEX_FORMS[0]
    else:
        system = nb.System(system.h.real, system.interaction)
    listing = [*records(system, family == "general", copies, rng), (0.25 + 0j, (1, 0, 0, 0)), (1.5 + 0j, (0, 0, 0, 0))]
    lines = []
    for position in rng.permutation(len(listing)) if shuffled else range(len(listing)):
        value, indices = listing[position]
        parts = real_form(value.real), real_form(value.imag)
        lines.append(separator.join([complex_form.format(*parts) if complex_form else parts[0], *map(str, indices)]))
    text = "\n".join([header.format(n=size, e=2), *lines]) + "\n" * final_newline
    data = text.replace("\n", newline).encode(encoding)
    with warnings.catch_warnings(record=True, action="always") as doubts:
        found = read(gzip.compress(data) if zipped else data)
    assert (found.interaction.kind, found.n_electrons, found.e_core) == (system.interaction.kind, 2, 1.5)
    np.testing.assert_allclose(found.h, system.h, atol=1e-14)
    # A random choice of copies can, rarely, leave the symmetry open. It must then say so.
    if not doubts:
        np.testing.assert_allclose(found.interaction.dense(), system.interaction.dense(), atol=1e-14)
    assert not doubts or (family == "general" and copies in ("random", "some"))


@pytest.mark.parametrize(("size", "copies", "reason"), [(5, "all", "spells out"), (4, "first", "for some integrals")])
def test_real_numbers_with_fourfold_symmetry(size, copies, reason):
    ring = momentum_ring(size)
    text = f"&FCI NORB={size} NELEC=2 /\n" + plain(records(ring, False, copies, np.random.default_rng(0)))
    found = read(text)
    np.testing.assert_allclose(found.interaction.v, ring.interaction.v)
    assert reason in found.notes[0]
    assert read(text, symmetry=8).interaction.eightfold


def test_a_listing_that_leaves_the_symmetry_open_says_so_unless_symlz_tells():
    ring = momentum_ring(5)
    body = plain(records(ring, False, "first", np.random.default_rng(0)))
    with pytest.warns(nb.PhysicsWarning, match="leaves the symmetry open"):
        read("&FCI NORB=5 NELEC=2 /\n" + body)
    np.testing.assert_allclose(
        read("&FCI NORB=5 NELEC=2 SYMLZ=0,1,2,-2,-1 /\n" + body).interaction.v, ring.interaction.v
    )


def test_an_override_that_the_records_contradict_is_refused():
    system = nb.System(np.eye(3), sample_interaction("general-fourfold", 3))
    with pytest.raises(nb.InputError, match="rules out eight-fold"):
        read("&FCI NORB=3 NELEC=2 /\n" + plain(records(system, False, "first", np.random.default_rng(0))), symmetry=8)


def test_repeats_are_assigned_and_odd_exponents_read():
    found = read(HEADER + "0.7000009 1 1 1 1\n0.5-120 2 1 1 1\n" + BODY)
    assert (found.interaction.v[0, 0, 0, 0], found.interaction.v[1, 0, 0, 0]) == (0.7, 0.5e-120)


def test_core_energy_from_the_header():
    assert read("&FCI NORB=2 NELEC=2 CORE=-1.5D0 /\n" + BODY.replace("0.5 0 0 0 0\n", "")).e_core == -1.5


def test_a_lattice_too_large_for_a_dense_v():
    lines = [f"4 {i} {i} {i} {i}\n-1 {i} {i % 600 + 1} 0 0\n" for i in range(1, 601)]
    assert read("&FCI NORB=600 NELEC=600 /\n" + "".join(lines)).interaction.U.tolist() == [4] * 600


def test_a_periodic_dump_is_warned_of():
    with pytest.warns(nb.PhysicsWarning, match="periodic"):
        read("&FCI NORB=2 NELEC=2 NPROP=3 1 1 /\n" + BODY)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        (BODY, "no &FCI header"),
        ("&FCI NORB=2,NELEC=2,\n" + BODY, "line 1: the header never closes"),
        ("&FCI NELEC=2 /\n" + BODY, "no NORB"),
        ("&FCI NORB=two NELEC=2 /\n" + BODY, "NORB must be a whole number"),
        ("&FCI NORB=2 NELEC=2 NORB=3 /\n" + BODY, "given twice"),
        ("&FCI NORB=2 NELEC=6 /\n" + BODY, "does not fit"),
        ("&FCI NORB=2\nNELEC=3 /\n" + BODY, "line 2: an open shell .odd NELEC=3"),
        ("&FCI NORB=2 NELEC=2 MS2=2 /\n" + BODY, "open shell"),
        ("&FCI NORB=2 NELEC=2 IUHF=1 /\n" + BODY, "unrestricted"),
        ("&FCI NORB=2 NELEC=2 UHF=.TRUE. /\n" + BODY, "unrestricted"),
        ("&FCI NORB=2 NELEC=2 CORE=1 /\n" + BODY, "contradicts"),
        ("&FCI NORB=5000 NELEC=2 /\n" + BODY, "NORB=5000 needs about .* GiB"),
        (HEADER, "no integrals"),
        (HEADER + BODY + "0.1 4 4 0 0\n", "line 11: indices exceed NORB=2.*unrestricted"),
        (HEADER + "0.7 1 1 1 1\n0 0 0 0 0\n" * 5 + BODY, "unrestricted"),
        (HEADER + "0.1 1 0 1 1\n" + BODY, "line 3: .* no kind of record"),
        (HEADER + "0.1 1 1 1 -1\n" + BODY, "line 3: .* not between"),
        (HEADER + "\n0.3 1 2 1 2\n" + BODY, r"line 4: non-Hermitian .*\(1 2\|1 2\) = 0.3, but line 6"),
        (HEADER + "0.3 1 2 0 0\n" + BODY, "non-Hermitian"),
        (HEADER + "(0.7,0.1) 1 1 1 1\n" + BODY[12:], "line 3: non-Hermitian"),
        (HEADER + "0.9 1 1 2 2\n" + BODY, "conflicting records"),
        (HEADER + BODY.replace("0.6", "NaN"), "line 5: expected a finite number"),
        (HEADER + BODY.replace("0.6", "*****"), "line 5: expected"),
        (HEADER + BODY.replace("0.6 2", "0.6 2.5"), "line 5: expected"),
        (HEADER + BODY[:-4], "line 10: .*truncated"),
        (HEADER + "".join(BODY.splitlines(True)[:4]), "line 6: .*truncated"),
        (HEADER + "".join(BODY.splitlines(True)[:6]), "truncated"),
        (gzip.compress((HEADER + BODY).encode())[:-12], "truncated gzip"),
    ],
    ids=count(),
)
def test_refusals_name_the_cause_and_line(text, cause):
    with pytest.raises(nb.InputError, match=cause):
        read(text)


@pytest.mark.slow
def test_fuzzing_finds_only_systems_and_clear_refusals(monkeypatch):
    # Another digit in NORB would cost gigabytes.
    monkeypatch.setattr("negfbench.host.memory._shared", lambda: (2**26, ""))
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [*(bytes([byte]) for byte in b"0123456789 \n-+.,eD()=&$/!*'\0\xff"), b"1e999", b"9" * 30, b"NORB="]
    for _ in range(3000):
        data = bytearray((HEADER + BODY).encode())
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data))
            data[start : start + rng.choice([0, 1, 1, 9])] = pieces[rng.integers(len(pieces))]
        try:
            with warnings.catch_warnings(action="ignore", category=nb.PhysicsWarning):
                outcomes.add(type(read(bytes(data))))
        except nb.InputError as error:
            assert "\n" not in str(error)
            outcomes.add(nb.InputError)
    assert outcomes == {nb.System, nb.InputError}


@pytest.mark.parametrize(
    "text",
    [
        "&FCI NORBS=2, NELEC=2\n&END\n{U} 1 1 1 1\n{U} 2 2 2 2\n-1.0 2 1 0 0\n",
        "&FCI NORB=2 NELEC=2\n/ value p q r s\n{U} 1 1 1 1\n{U} 2 2 2 2\n-1.0 2 1 0 0\n",
        "&FCI NORB=2 NELEC=2 / {U} 1 1 1 1\n{U} 2 2 2 2\n-1.0 2 1 0 0\n",
        "&FCI NORB=2 NELEC=2 /\n ({U},0.0) 1 1 1\n 1\n ({U},\n 0.0) 2 2\n 2 2\n -1.0\n 2 1 0 0\n",
    ],
)
def test_more_dialects_of_a_dimer(text):
    assert nb.hartree_fock(read(text.format(U=2.0))).energy == pytest.approx(-1)


def test_a_stray_number_is_not_taken_for_a_wrapped_record():
    with pytest.raises(nb.InputError, match="line 4: expected"):
        read(HEADER + "0.7 1 1 1 1\n1\n" + BODY)


@pytest.mark.parametrize("unit", [1e-4, 1, 27.2, 1e3])
def test_no_unit_changes_which_copies_agree(unit):
    def with_copy(record, value):
        lines = [line.split(" ", 1) for line in [f"{value} {record}", *BODY.splitlines()]]
        return read(HEADER + "".join(f"{float(number) * unit!r} {indices}\n" for number, indices in lines))

    assert with_copy("1 2 1 2", 0.2 + 1e-6).interaction.eightfold
    assert not with_copy("1 2 2 1", 0.202).interaction.eightfold
    with pytest.raises(nb.InputError, match="non-Hermitian"):
        with_copy("1 2 1 2", 0.202)
    with pytest.raises(nb.InputError, match="core energy"):
        with_copy("0 0 0 0", 0.502)


def test_small_integrals_in_hartree_may_be_as_noisy_as_large_ones():
    """As in HANDE's files of periodic systems."""
    body = "0.03 1 1 1 1\n0.03 2 2 2 2\n-0.0213982 2 1 2 2\n-0.0213976 1 2 2 2\n-1 2 1 0 0\n0 0 0 0 0\n"
    assert read(HEADER + body).interaction.v.min() == pytest.approx(-0.0213979, abs=1e-6)
