import ctypes
import hashlib
import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import needs, negfbench, tutorial, write
from negfbench.model.formulas import literal_sigma, relative_error
from negfbench.model.samples import sample_interaction, sample_matrices
from negfbench.suites.pytest_checks import checks_by_name

pytestmark = needs("cc", "c++", "gfortran")
C, CPP, FORTRAN = map(tutorial, ("c", "cpp", "fortran"))
SMALL = {"interactions": ["general"], "sizes": [4], "batches": [1], "processes": 1}
END_OF_CPP = "        sigma[i * n + j] = sum;\n    }\n"


def error(kernel, family="general"):
    interaction = sample_interaction(family, 3)
    G, Gbar = sample_matrices(4, 3, np.random.default_rng(0)).reshape(2, 2, 3, 3)
    sigma = nb.self_energy(interaction, kernel)
    return max(relative_error(sigma(G, Gbar), literal_sigma(interaction, G, Gbar)) for _ in range(2))


def changed(text, old, new):
    assert old in text
    return text.replace(old, new)


@pytest.mark.parametrize(
    ("name", "text"), [("sigma.c", C), ("sigma.cpp", CPP), ("sigma.f90", FORTRAN)], ids=["c", "cpp", "f90"]
)
def test_the_tutorial_passes_every_check(name, text):
    checks = nb.check(write(name, text))
    assert checks.ok, checks
    assert {outcome.check.split()[-1] for outcome in checks if outcome.status == "skipped"} == {"general-complex"}


def test_one_command_ranks_a_file_whose_path_stays_text_and_records_its_build(cli):
    kernel = write("my $(touch x) dir/-a,b; 'c'.f90", FORTRAN)
    sweep = ("--interactions", "general", "--sizes", 4, "--batches", 1, "--processes", 1, "--out", "r.json")
    code, out, _ = cli("bench", "--kernels", f"{kernel},einsum", *sweep, "--json")
    found = json.loads(out)
    assert (code, {row["kernel"] for row in found["rows"] if row["rank"]}) == (0, {kernel, "einsum"})
    build = found["software"]["builds"][kernel]
    assert ("Fortran" in build["compiler"], build["flags"].startswith("-O3 -march=native -fopenmp")) == (True, True)
    assert build["source_sha256"] == hashlib.sha256(FORTRAN.encode()).hexdigest()
    assert sorted(os.listdir()) == ["my $(touch x) dir", "r.html", "r.json", "r.png"]
    write(kernel, FORTRAN + "! edited")
    assert "source_sha256 of" in cli("bench", "--resume", "--out", "r.json")[2]


def test_a_run_and_a_versus(cli):
    for out, kernel in (("ours.h5", write("sigma.f90", FORTRAN)), ("theirs.h5", "einsum")):
        assert cli("run", "methane", "--size", 5, "--steps", 6, "--kernel", kernel, "--out", out)[0] == 0
    np.testing.assert_allclose(nb.load_run("ours.h5").rho, nb.load_run("theirs.h5").rho, atol=1e-12)
    assert "source_sha256" in nb.load_run("ours.h5").settings["kernel_build"]
    code, out, _ = cli(
        "versus", "./sigma.f90", write("new.c", C), "--sizes", 8, "--batches", 1, "--time", 0.1, "--json"
    )
    assert (code, [result["verdict"] for result in json.loads(out)["workloads"]]) == (1, ["slower"])


@pytest.mark.parametrize(
    ("name", "text", "slip"),
    [
        ("k.f90", changed(FORTRAN, "  sigma = 0\n", ""), "output is not zeroed"),
        ("k.f90", changed(FORTRAN, "Gbar(s, r)", "Gbar(r, s)"), "Gbar is transposed.*layout"),
        ("k.f90", changed(FORTRAN, "sigma(i, j)", "sigma(j, i)"), "result is transposed; is its layout"),
        ("k.c", changed(C, "v[i][r][p][k] * v[m][q][s][j]", "v[i][k][r][p] * v[m][j][q][s]"), "chemists' order"),
        ("k.cpp", changed(CPP, END_OF_CPP, END_OF_CPP + "sigma[n * n] = 0;"), "writes past the end"),
        ("k.cpp", changed(CPP, END_OF_CPP, END_OF_CPP + "sigma[-n] += 1;"), "writes before the start"),
        ("k.cpp", changed(CPP, END_OF_CPP, END_OF_CPP + "const_cast<double *>(v)[0] = 0;"), "changed its input v"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_slips_are_named(name, text, slip):
    with pytest.raises((AssertionError, nb.InputError), match=slip):
        [check.run() for check in checks_by_name([write(name, text)]) if check.name.startswith("formula")]


def test_a_kernel_for_real_orbitals_is_told_to_say_so():
    text = changed(C, "v[i][r][p][k]", "v[k][r][p][i]")
    (failure, *_) = nb.check(write("k.c", text)).failures
    assert (failure.check, "negfbench_eightfold" in failure.detail) == ("formula general-fourfold", True)
    with pytest.raises(nb.Unsupported, match="eight-fold"):
        error(write("k.c", text + "int negfbench_eightfold(void) { return 1; }"), "general-fourfold")


@pytest.mark.parametrize(
    ("name", "text", "environment", "message"),
    [
        ("k.f90", FORTRAN, {"FC": "no-such"}, "no Fortran compiler: FC='no-such'"),
        ("k.c", C, {"PATH": "", "CC": ""}, "no C compiler: none of cc"),
        ("k.c", "int x = ;", {}, "k.c does not compile with cc:\nk.c:1"),
        ("k.cpp", changed(CPP, 'extern "C" ', ""), {}, 'no symbol negfbench_sigma; declare it extern "C"'),
        ("k.f90", changed(FORTRAN, " bind(C)", ""), {}, "no symbol negfbench_sigma; give it bind(C)"),
        ("k.cpp", CPP + "int negfbench_chemist() { return 1; }", {}, "no symbol negfbench_chemist; declare it extern"),
        ("k.c", C + "double negfbench_tolerance(void) { return 5; }", {}, "between 0 and 1"),
        ("k.c", "void dgemm_(void); void negfbench_sigma(void) { dgemm_(); }", {}, "dgemm_; name the library"),
        ("k.f90", changed(FORTRAN, ", value ::", " ::"), {}, "(segmentation fault): in the compiled kernel; look for"),
        ("k.c", changed(C, "2 * G", "G"), {}, "relative error"),
        ("k.so", "text", {}, "k.so does not load"),
        ("k.txt", "", {}, "no kernel file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_goes_wrong_gets_a_plain_message_and_no_run(cli, monkeypatch, name, text, environment, message):
    for variable, value in environment.items():
        monkeypatch.setenv(variable, value)
    code, _, said = cli("run", "methane", "--size", 5, "--steps", 2, "--kernel", write(name, text))
    assert (code, message in said) == (2, True), said
    assert os.listdir() == [name]


def test_the_cache_follows_source_headers_flags_and_archives(monkeypatch):
    kernel = write("k.c", '\ufeff#include "spin.h"\nint one(void);\n' + changed(C, "2 * G", "SPIN * EXTRA * one() * G"))
    monkeypatch.setenv("LDLIBS", "-L . -lone")

    def is_right(spin=2, extra=1, one=1):
        write("headers/spin.h", f"#define SPIN {spin}")
        subprocess.run(["cc", "-fPIC", "-c", write("one.c", f"int one(void) {{ return {one}; }}")], check=True)
        subprocess.run(["ar", "rcs", "libone.a", "one.o"], check=True)
        monkeypatch.setenv("CFLAGS", f"-DEXTRA={extra} -isystem headers")
        return error(kernel) < 1e-12

    assert [is_right(), is_right(spin=3), is_right(extra=2), is_right(one=2)] == [True, False, False, False]
    builds = set(Path(os.environ["XDG_CACHE_HOME"]).glob("negfbench/kernels/*"))
    assert is_right()
    assert set(Path(os.environ["XDG_CACHE_HOME"]).glob("negfbench/kernels/*")) == builds


def test_a_compiler_that_lacks_a_flag_does_without(monkeypatch):
    write("picky cc", '#!/bin/sh\ncase "$*" in *-fopenmp*) exit 1;; esac\nexec cc "$@"\n')
    os.chmod("picky cc", 0o755)
    monkeypatch.setenv("CC", os.path.abspath("picky cc"))
    flags = nb.toolkit.native_kernel(write("k.c", C), name="k").provenance()["flags"]
    assert ("-march=native" in flags, "-fopenmp" in flags) == (True, False)


def shared_library(name, text, compiler="cc", library="./libk.so"):
    subprocess.run([compiler, "-shared", "-fPIC", "-o", "k.tmp", write(name, text)], check=True)
    os.replace("k.tmp", library)
    return library


def test_a_ready_library_of_either_layout_even_if_it_is_rebuilt():
    assert error(shared_library("k.f90", FORTRAN, "gfortran")) < 1e-12
    assert error(shared_library("k.c", changed(C, "2 * G", "G"))) > 0.1
    assert error(shared_library("k.c", C)) < 1e-12


def test_complex_integrals_in_chemists_order_from_fortran():
    text = changed(FORTRAN, "negfbench_sigma(n, v,", "negfbench_sigma_complex(n, eri,")
    declared = "complex(c_double_complex) :: eri(n, n, n, n), v(n, n, n, n)"
    text = changed(text, "real(c_double), intent(in) :: v(n, n, n, n)", declared)
    text = changed(text, "  sigma = 0\n", "  sigma = 0\n  v = reshape(eri, shape(v), order=[1, 4, 2, 3])\n")
    kernel = write("k.f90", text + "integer function negfbench_chemist() bind(C)\nnegfbench_chemist = 1\nend")
    assert max(error(kernel, family) for family in ("general", "general-fourfold", "general-complex")) < 1e-12


def test_set_up_may_decline_and_a_tolerance_may_be_stated():
    extras = "void *negfbench_setup(int n, double *v) { return n == 3 ? v : 0; }\n"
    kernel = write("k.c", C + extras + "double negfbench_tolerance(void) { return 1e-5; }")
    assert (error(kernel) < 1e-12, nb.toolkit.native_kernel(kernel, name="k").tolerance) == (True, 1e-5)
    with pytest.raises(nb.Unsupported, match="null pointer"):
        nb.self_energy(sample_interaction("general", 2), kernel)


def test_a_notebook_function_may_use_a_library_of_its_own():
    library = ctypes.CDLL(shared_library("k.c", C, library="./libnotebook.so"))
    matrix = np.ctypeslib.ndpointer(complex, ndim=2, flags="C")
    library.negfbench_sigma.argtypes = [ctypes.c_int, ctypes.POINTER(ctypes.c_double), matrix, matrix, matrix]
    function = library.negfbench_sigma

    for name, find in (("by-library", lambda: library.negfbench_sigma), ("by-function", lambda: function)):

        def sigma(v, G, Gbar, find=find):
            find()(len(G), v.ctypes.data_as(ctypes.POINTER(ctypes.c_double)), G, Gbar, out := np.empty_like(G))
            return out

        nb.register(sigma, name=name)
    os.mkdir("elsewhere")
    os.chdir("elsewhere")
    assert [cell.detail or cell.status for cell in nb.measure(["by-library", "by-function"], **SMALL).cells] == [
        "ok"
    ] * 2


def test_memory_shows_whether_it_is_borrowed_or_kept():
    touch = "std::vector<char> block(100 << 20, n); volatile char seen = block[n]; (void) seen;"
    text = "#include <vector>\n" + CPP
    names = [write(f"{k}.cpp", changed(text, END_OF_CPP, f"{END_OF_CPP} {k} {touch}")) for k in ("static", "const")]
    cells = nb.measure([*names, write("lean.cpp", CPP)], **SMALL).cells
    assert [round(cell.peak_bytes / 2**20 / 10) for cell in cells] == [10, 10, 0]


def test_more_threads_than_asked_for_are_named_and_not_ranked():
    loop, both = "    EACH(i) EACH(j) {", "#include <thread>\n" + changed(CPP, "negfbench_sigma", "serial")
    both += """
    extern "C" void negfbench_sigma(int n, const double *v, const Complex *G, const Complex *Gbar, Complex *sigma) {
        Complex spare[64];
        std::atomic<int> started{0}, done{0};
        // Each spins until the other is done, so that both are seen at once however busy the machine is.
        auto work = [&] {
            serial(n, v, G, Gbar, started++ ? spare : sigma);
            for (done++; done < 2;) {}
        };
        TWICE
    }"""
    both = "#include <atomic>\n" + both
    names = [
        write("polite.cpp", changed(CPP, loop, f"#pragma omp parallel for\n{loop}")),
        write("greedy.cpp", changed(both, "TWICE", "#pragma omp parallel num_threads(2)\nwork();")),
        write("own.cpp", changed(both, "TWICE", "std::thread other(work); work(); other.join();")),
    ]
    rows = {row["kernel"]: row for row in nb.measure(names, **SMALL | {"sizes": [6]}).rows()}
    assert [(rows[name]["rank"], "thread" in rows[name]["detail"]) for name in names] == [
        (1, False),
        *[(None, True)] * 2,
    ]


def test_an_edit_counts_despite_a_stale_module_file_or_statics_in_this_process():
    module = "module constants\nreal, parameter :: spin = {}\nend module\n"
    kernel = changed(changed(FORTRAN, "2 * v", "spin * v"), "  implicit none", "  use constants\n  implicit none")
    subprocess.run(["gfortran", "-c", write("k.f90", module.format(2) + kernel)], check=True)
    assert [error(write("k.f90", module.format(spin) + kernel)) < 1e-12 for spin in (2, 3)] == [True, False]
    static = "#include <vector>\ninline double spin() {{ static std::vector<double> s{{{}}}; return s[0]; }}\n"
    kernel = changed(CPP, "2.0 *", "spin() *")
    assert [error(write("k.cpp", static.format(spin) + kernel)) < 1e-12 for spin in (2.0, 3.0)] == [True, False]


def test_a_large_fixed_array_in_serial_fortran(cli):
    work = "  complex(8), volatile :: work(1000, 2000)\n  work = 0\n  sigma = 0\n"
    kernel = write("k.f90", changed(FORTRAN, "  sigma = 0\n", work))
    assert cli("run", "methane", "--size", 5, "--steps", 0, "--kernel", kernel)[0] == 0


def test_a_library_in_the_users_folder_is_found_and_prints_stay_out_of_the_json():
    os.mkdir("my libs")
    shared_library(
        "two.c", '#include <stdio.h>\nint two(void) { return puts("hello") ? 2 : 2; }', library="my libs/libtwo.so"
    )
    kernel = write(
        "k.c", "int two(void);\n" + changed(changed(C, "2 * G", "spin * G"), "    EACH(i)", "int spin = two(); EACH(i)")
    )
    command = ("run", "methane", "--size", 5, "--steps", 1, "--kernel", kernel, "--json")
    done = negfbench(*command, env={"LDLIBS": "-L'my libs' -ltwo"})
    assert (json.loads(done.stdout)["runs"][0]["kernel"], "hello" in done.stderr) == (kernel, True)
