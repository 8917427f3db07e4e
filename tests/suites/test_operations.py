"""A user's own benchmark, through everything that the self-energy has."""

import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import negfbench as nb
from helpers import ROOT, commit_all, fake_plugin, hang, hangs, needs, negfbench, outcomes, python, write

HARTREE = (ROOT / "examples/hartree.py").read_text()
WRONG = "import numpy as np\ndef mine(v, rho):\n    return np.einsum('ijkl,kl->ji', v, rho)\n"
QUICK = ("--sizes", 8, "--processes", 1)


@pytest.fixture(autouse=True)
def short_pairs(monkeypatch):
    monkeypatch.setattr("negfbench.harness.timing.versus.SECONDS_PER_PAIR", 0.0)


@pytest.fixture
def hartree():
    return write("hartree.py", HARTREE)


def product(name="product", **fields):
    def inputs(size, rng):
        return rng.normal(size=(size, size)), rng.normal(size=size)

    return nb.Benchmark(**{"name": name, "inputs": inputs, "reference": np.dot, "sizes": (3, 5)} | fields)


def statuses(results):
    return {(cell.kernel, cell.size): cell.status for cell in results.cells}


@pytest.mark.draws
def test_a_file_is_ranked_fitted_plotted_compared_and_resumed(cli, hartree):
    sweep = ("--benchmark", hartree, "--kernels", f"reference,matvec,{write('wrong.py', WRONG)}", "--sizes", "8,16")
    code, out, _ = cli("bench", *sweep, "--processes", 1, "--out", "r.json", "--csv", "r.csv", "--json")
    found = json.loads(out)
    assert (code, found["format_version"]) == (1, 2)
    assert {(row["kernel"], row["status"], bool(row["rank"])) for row in found["rows"]} == {
        ("reference", "ok", True),
        ("matvec", "ok", True),
        ("./wrong.py", "wrong", False),
    }
    assert {(fit["series"], fit["plugin"]) for fit in found["fits"]} == {
        ("hartree", "matvec"),
        ("hartree", "reference"),
    }
    assert Path("r.png").stat().st_size > 10000 and "hartree" in Path("r.csv").read_text()
    assert "vs reference" in Path("r.html").read_text()
    assert cli("compare", "r.json", "r.json")[0] == 1
    assert cli("bench", "--resume", "--out", "r.json", "--kernels", "matvec", "--sizes", 3)[0] == 1
    assert statuses(nb.load_results("r.json"))["matvec", 3] == "ok"
    write("hartree.py", HARTREE + "# edited")
    assert "has changed" in cli("bench", "--resume", "--out", "r.json")[2]
    # The results need no benchmark to be read.
    Path("hartree.py").unlink()
    assert set(nb.figures(nb.load_results("r.json"))) == {"scaling", "speedup"}


def test_check_versus_and_pytest_pass_the_right_kernel_and_fail_a_wrong_one(cli, hartree):
    wrong = write("wrong.py", WRONG)
    assert cli("check", "--benchmark", hartree)[0] == 0
    code, out, _ = cli("check", "--benchmark", hartree, "--kernels", wrong)
    assert (code, "the result is transposed" in out) == (1, True)
    quick = ("--benchmark", hartree, "--sizes", 8, "--time", 1)
    assert [cli("versus", *sides, *quick)[0] for sides in (("matvec", wrong), (wrong, "matvec"))] == [1, 2]
    write(
        "test_it.py",
        f"""
        import pytest
        @pytest.mark.negfbench({hartree!r})
        def test_file(negfbench_check): negfbench_check()
        @pytest.mark.negfbench({wrong!r}, benchmark={hartree!r})
        def test_wrong(negfbench_check): negfbench_check()
        """,
    )
    report = python("-m", "pytest", "-q").stdout
    assert outcomes(report) == {"failed", "passed"}
    assert set(re.findall(r"^FAILED test_it.py::(\w+)", report, re.M)) == {"test_wrong"}
    by_flag = python("-m", "pytest", "-q", "--pyargs", "pytest_negfbench", "--negfbench-benchmark", hartree)
    assert outcomes(by_flag.stdout) == {"passed"}


def test_the_same_file_is_a_package_too(tmp_path):
    fake_plugin(tmp_path / "site", "hartree", HARTREE)
    script = "import negfbench as nb; print(*nb.kernels('hartree'), nb.check(benchmark='hartree').ok)"
    for first in ("", "import fake_hartree; "):
        assert python("-c", first + script, site=tmp_path / "site").stdout.split() == ["matvec", "True"]
    assert not json.loads(negfbench("plugins", "--json", site=tmp_path / "site").stdout)["errors"]


def test_a_kernel_of_the_file_as_of_a_revision(cli, hartree):
    slow = HARTREE.replace("def matvec(v, rho):", "def matvec(v, rho):\n    __import__('time').sleep(0.005)")
    write("other.py", "import time, hartree\ndef kernel(v, rho): return hartree.matvec(v, rho)")
    commit_all(".")
    write("hartree.py", slow)
    for name in ("matvec", "./other.py"):
        (result,) = nb.versus(f"{name}@HEAD", name, benchmark=hartree, sizes=8, seconds=1)
        assert (result.verdict, result.ratio > 25) == ("slower", True)
    assert "no revision" in cli("versus", "matvec@nope", "matvec", "--benchmark", hartree)[2]


def test_two_versions_of_another_self_energy():
    def direct(v, G, Gbar):
        return 2 * np.einsum("irpn,mqsj,sr,nm,pq->ij", v, v, Gbar, G, G)

    benchmark = nb.Benchmark(
        name="direct",
        fixed=lambda n, rng: rng.normal(size=(n,) * 4),
        inputs=lambda n, rng: tuple(rng.normal(size=(2, n, 2 * n)).view(complex)),
        reference=direct,
        sizes=[3],
    )
    text = "import numpy as np\ndef sigma(v, G, Gbar): return 2 * np.einsum({!r}, v, v, Gbar, G, G, optimize=True)"
    files = [write("a.py", text.format("irpn,mqsj,sr,nm,pq->ij")), write("b.py", text.format("irpn,mqsj,rs,nm,pq->ij"))]
    assert {each.plugin for each in nb.check(files, benchmark=benchmark).failures} == {"./b.py"}


def test_functions_and_records_stand_for_themselves():
    benchmark = nb.register(product())
    loose = nb.register(lambda A, x: (1 + 1e-7) * A @ x, name="loose", benchmark="product", tolerance=1e-6)
    assert nb.check(loose).ok and nb.check(benchmark).ok
    results = nb.measure([lambda A, x: A @ x, lambda A, x: x @ A, loose], benchmark=benchmark, sizes=3, processes=1)
    assert [(row["kernel"], row["status"], row["rank"]) for row in results.rows()] == [
        ("<lambda>", "ok", 1),
        ("loose", "ok", None),
        ("<lambda> (2)", "wrong", None),
    ]
    (result,) = nb.versus(np.matmul, loose, sizes=3, seconds=1)
    assert result.new_error == pytest.approx(1e-7, rel=1e-3) and "product" not in nb.kernels()


def test_options_settings_and_estimates():
    def factory(noise, samples, seed):
        mask = np.random.default_rng(seed).normal(size=(samples, 3)).mean(axis=0)
        return lambda A, x: A @ x + noise * (1 + mask if noise > 5 else mask)

    nb.register(product(sizes=[3]))
    options = {"noise": 1.0, "samples": 4, "seed": 0}
    for name, noise in (("fair", 1.0), ("biased", 9.0)):
        nb.register(
            name=name, benchmark="product", factory=factory, options=options | {"noise": noise}, stochastic=True
        )
    nb.register(
        lambda A, x, slack: (1 + slack) * A @ x,
        name="tunable",
        benchmark="product",
        options={"slack": 0.0},
        tolerance_at=lambda slack: max(1e-12, 2 * slack),
        settings=[{"slack": 1e-6}, {"slack": 1e-3}],
    )
    results = nb.measure(["tunable", "tunable:all", "fair:samples=64", "biased"], benchmark="product", processes=1)
    assert [(cell.status, cell.approximate) for cell in results.cells] == [
        ("ok", False),
        *[("ok", True)] * 3,
        ("wrong", False),
    ]
    assert [cell.error for cell in results.cells[1:3]] == pytest.approx([1e-6, 1e-3], rel=1e-3)
    assert results.cells[3].options["samples"] == 64 and "errors" in nb.figures(results)


@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        (lambda: 1 / 0, "error", "the reference of product raises ZeroDivisionError"),
        (lambda: np.nan, "error", "the reference of product gives NaN"),
        (lambda: __import__("os")._exit(0), "crashed", "exited with code 0"),
        (hang, "skipped", "the reference of product is too slow at N = 5"),
    ],
)
def test_a_reference_that_fails_at_a_size_is_said_to_and_nothing_is_ranked_there(fault, status, cause, monkeypatch):
    monkeypatch.setattr("negfbench.harness.workers.worker.Worker._is_overdue", hangs)
    benchmark = product(reference=lambda A, x: A @ x * (fault() if len(x) == 5 else 1))
    results = nb.measure(np.matmul, benchmark=benchmark, processes=1)
    assert [(row["status"], row["rank"]) for row in results.rows()] == [("ok", 1), (status, None)]
    assert cause in results._repr_html_() and "reference" in results.cells[1].detail
    checks = nb.check(np.matmul, benchmark=benchmark)
    assert [each.status for each in checks if each.check.endswith(" 5")] == [status, "skipped"]
    assert cause in repr(checks)
    if status == "skipped":
        with pytest.raises(nb.InputError, match=cause):
            nb.versus(np.matmul, np.dot, benchmark=benchmark, sizes=5)
    else:
        ratios = nb.versus(np.matmul, np.dot, benchmark=benchmark, sizes=5)
        assert not ratios.ok and cause in ratios[0].detail


def test_an_estimate_is_judged_in_each_output_and_at_each_size():
    def factory(slip, samples, seed):
        noise = np.random.default_rng(seed).normal(size=samples).mean()
        return lambda A, x: ((len(x) < 5 or slip != "size") * 1e6 * A @ x + noise, (slip != "output") * x @ x + noise)

    benchmark = product(reference=lambda A, x: (1e6 * A @ x, x @ x))
    options = {"slip": "none", "samples": 4, "seed": 0}
    nb.register(name="k", benchmark="product", factory=factory, options=options, stochastic=True)
    names = ["k", "k:slip=output", "k:slip=size"]
    failed = {(each.plugin, each.check) for each in nb.check(names, benchmark=benchmark).failures}
    assert failed == {(names[1], "size 3"), (names[1], "size 5"), (names[2], "size 5")}
    assert nb.measure(names[2], benchmark=benchmark, sizes=7, processes=1).cells[0].status == "wrong"


def test_a_kernel_is_held_to_the_tolerance_that_it_states():
    kernel = nb.Kernel(name="k", factory=lambda: lambda A, x: (1 + 5e-7) * A @ x, benchmark="product")
    lax = product(tolerance=1e-6, sizes=[3])
    assert nb.check(kernel, benchmark=lax).ok and not nb.check(replace(kernel, tolerance=1e-10), benchmark=lax).ok


def test_arguments_of_the_files_own_class_and_an_edit_beside_it(cli):
    write("helper.py", "FACTOR = 2")
    text = """
        import dataclasses, helper, numpy as np, negfbench as nb
        Grid = dataclasses.make_dataclass("Grid", ["x"], namespace={"__module__": __name__})
        inputs = lambda n, rng: (Grid(rng.random((n, 2))), lambda x: 2 * x)
        nb.register(nb.Benchmark(name="own", inputs=inputs, reference=lambda g, f: [f(x) for x in g.x], sizes=[1, 3]))
        nb.register(lambda g, f: helper.FACTOR * g.x, name="k", benchmark="own")
    """
    assert cli("bench", "--benchmark", write("own.py", text), "--processes", 1, "--out", "r.json")[0] == 0
    write("helper.py", "FACTOR = 30")
    assert "imports_sha256 of k has changed" in cli("bench", "--resume", "--out", "r.json")[2]


def test_kernels_of_two_benchmarks_are_not_mixed():
    nb.register(np.matmul, benchmark="product")
    with pytest.raises(nb.InputError, match="different benchmarks, product and fock"):
        nb.check([np.matmul, nb.kernels("fock")["packed"]])


def test_a_hopeless_reference_is_never_started():
    benchmark = product(reference=lambda A, x: time.sleep(0.002 * len(x) ** 2) or A @ x, sizes=(2, 8, 2000))
    results = nb.measure(np.matmul, benchmark=benchmark, processes=1)
    assert (results.cells[-1].status, "too slow at N = 2000: about" in results.cells[-1].detail) == ("skipped", True)


def _remembering():
    kept = []
    return lambda A, x: kept[0].copy() if kept else (kept.append(A @ x), A @ x)[1]


def _one_buffer():
    out = {}
    return lambda A, x: np.matmul(A, x, out=out.setdefault(len(x), np.empty(len(x))))


def _declining():
    raise nb.Unsupported("never")


@pytest.mark.parametrize(
    ("factory", "check", "slip"),
    [
        (lambda: lambda A, x: 2 * A @ x, "size 3", "is 2 times what"),
        (lambda: lambda A, x: x @ A, "size 3", "read by columns"),
        (lambda: lambda A, x: (A @ x).astype("f4"), "size 3", "single precision"),
        (lambda: lambda A, x: A @ x + 1e-3 * (len(x) == 5), "size 5", "off the reference"),
        (lambda: lambda A, x: (A @ x)[:, None], "size 3", r"shape (3, 1)"),
        (lambda: lambda A, x: (A @ x, x), "size 3", "2 arrays"),
        (lambda: lambda A, x: None, "size 3", "returns None"),
        (lambda: lambda A, x: np.matmul(A, x.copy(), out=x), "size 3", "changed its arguments"),
        (lambda: lambda A, x: np.empty(len(x)), "size 3", "off the reference"),
        (lambda: 7, "size 3", "not the function"),
        (_remembering, "size 3", "on draw 2"),
        (_one_buffer, "purity", "overwrote its result"),
        (_declining, "coverage", "takes no size"),
    ],
)
def test_each_slip_is_named(factory, check, slip):
    kernel = nb.Kernel(name="k", benchmark="product", factory=factory)
    first = nb.check(kernel, benchmark=product()).failures[0]
    assert (first.check, first.status, slip in first.detail) == (check, "wrong", True), first


def test_state_outside_the_factory_is_caught():
    text = "def factory(v):\n    global kept\n    kept = v\n    return lambda rho: (kept * rho).sum(axis=(2, 3))"
    (failure,) = nb.check(write("k.py", text), benchmark=write("hartree.py", HARTREE)).failures
    assert "one disturbs the other" in failure.detail


def test_each_of_several_outputs_is_held_to_its_own_scale():
    benchmark = product(reference=lambda A, x: (1e9 * A @ x, x @ x, x > 0))
    right, wrong = (lambda A, x, f=f: [1e9 * A @ x, f * (x @ x), x > 0] for f in (1, 1.001))
    (failure, _) = nb.check([right, wrong], benchmark=benchmark).failures
    assert (failure.plugin, "output 2 is 1.001 times" in failure.detail) == ("<lambda> (2)", True)


SKEW = """
    import numpy as np, negfbench as nb
    def inputs(n, rng): return rng.normal(size=(n, 2 * (n + 1))).view(complex), rng.integers(9, size=n, dtype="i4"), 0.5
    def reference(w, A, k, s): return s * w[:, :, 0] * A * k[:, None], k.sum()
    fixed = lambda n, rng: rng.normal(size=(n, n + 1, 2)).astype("f4")
    nb.register(nb.Benchmark(name="My-skew", fixed=fixed, inputs=inputs, reference=reference, sizes=(2, 5)))
"""
IN_C = """
    #include <stdint.h>
    LINKAGE void negfbench_My_skew(int n, const float *w, const double *A, const int32_t *k, const double *s,
                                   double *out, int64_t *sum) {
        *sum = 0;
        for (int i = 0; i < n; i++) {
            *sum += k[i];
            for (int j = 0; j < 2 * (n + 1); j++)
                out[i * 2 * (n + 1) + j] = *s * w[(i * (n + 1) + j / 2) * 2] * A[i * 2 * (n + 1) + j] * k[i];
        }
    }
"""
IN_FORTRAN = """
    subroutine negfbench_My_skew(n, w, A, k, s, out, total) bind(C)
      use iso_c_binding
      integer(c_int), value :: n
      real(c_float) :: w(n, n + 1, 2)
      complex(c_double_complex) :: A(n, n + 1), out(n, n + 1)
      integer(c_int32_t) :: k(n)
      real(c_double) :: s
      integer(c_int64_t) :: total
      out = s * w(:, :, 1) * A * spread(k, 2, n + 1)
      total = sum(k)
    end subroutine
"""


@needs("cc", "c++", "gfortran")
def test_compiled_kernels_see_the_same_indices_and_their_own_types():
    benchmark, in_c = write("skew.py", SKEW), IN_C.replace("LINKAGE", "")
    files = [write("k.c", in_c), write("k.cpp", IN_C.replace("LINKAGE", 'extern "C"')), write("k.f90", IN_FORTRAN)]
    assert (checks := nb.check(files, benchmark=benchmark)).ok, checks
    results = nb.measure(files, benchmark=benchmark, sizes=5, processes=1)
    assert set(statuses(results).values()) == {"ok"} and "-O3" in results.software["builds"]["./k.f90"]["flags"]
    slips = {"past the end of its output 1": ("i < n;", "i <= n;"), "not zeroed": ("+ j] = *s", "+ j] += *s")}
    for slip, edit in slips.items():
        assert slip in nb.check(write("bad.c", in_c.replace(*edit)), benchmark=benchmark).failures[0].detail
    with pytest.raises(nb.InputError, match='declare it extern "C"'):
        nb.check(write("bad.cpp", in_c), benchmark=benchmark)


@needs("cc", "gfortran")
def test_the_compiled_kernels_of_the_manual(hartree):
    page = (ROOT / "docs/own-operations.md").read_text()
    cells = json.loads((ROOT / "docs/tutorials/own-operation.ipynb").read_text())["cells"]
    (fortran,) = ("".join(cell["source"][1:]) for cell in cells if cell["source"][0].startswith("%%writefile"))
    sources = {"c": re.search(r"```c\n(.*?)```", page, re.S)[1], "f90": fortran}
    assert nb.check([write(f"mine.{ending}", text) for ending, text in sources.items()], benchmark=hartree).ok


def test_a_file_may_take_the_name_of_an_installed_benchmark_without_its_kernels():
    own = write("fock.py", HARTREE.replace('"hartree"', '"fock"'))
    assert {each.plugin for each in nb.check(benchmark=own)} == {"fock", "matvec"}
    assert set(nb.kernels("fock")) == {"plain", "einsum", "packed"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("bench --benchmark fok", "did you mean 'fock'"),
        ("bench --benchmark ./absent.py", "no such file"),
        ("bench --benchmark ./wrong.py", "has no benchmark"),
        ("check --benchmark ./typo.py", "the kernel 'matvec' is for hartre; give it benchmark='hartree'"),
        ("check --benchmark ./forgot.py", "the kernel 'matvec' is for self-energy"),
        ("bench --benchmark fock --batches 1", "batches can be chosen for self-energy, but not for fock"),
        ("bench --benchmark fock --kernels gemm", "'gemm' is a kernel, not a kernel of fock"),
        ("bench --benchmark fock --sizes 0", "a size must be"),
        ("check --kernels packed", "'packed' is a kernel of fock, not a kernel of self-energy"),
        ("check --kernels ./wrong.py", "name its --benchmark"),
        ("check --benchmark fock --propagators gkba", "not for fock"),
        ("versus plain einsum --benchmark fock,collision", "one benchmark at a time"),
        ("new-plugin x --template benchmark --language c", "is in Python"),
    ],
)
def test_bad_input_names_its_cause(cli, line, cause):
    write("wrong.py", WRONG)
    write("typo.py", HARTREE.replace('benchmark="hartree"', 'benchmark="hartre"'))
    write("forgot.py", HARTREE.replace(', benchmark="hartree"', ""))
    code, out, err = cli(*line.split())
    assert (code, out, err.count("\n"), cause in err) == (2, "", 1, True), err


@pytest.mark.parametrize(
    "fields", [{"name": "a b"}, {"sizes": ()}, {"sizes": [0]}, {"tolerance": 2}, {"fixed": 3}, {"reference": None}]
)
def test_a_bad_benchmark_is_refused(fields):
    with pytest.raises(nb.InputError):
        product(**fields)


def test_a_sweep_in_which_nothing_was_timed_is_no_success(cli, hartree):
    declining = write("no.py", "import negfbench as nb\ndef factory(v): raise nb.Unsupported('not today')")
    code, _, err = cli("bench", "--benchmark", hartree, "--kernels", declining, *QUICK)
    assert (code, "nothing was timed: ./no.py declines: not today" in err) == (1, True)


@needs("cc")
def test_every_compiled_kernel_gets_aligned_arrays_whatever_its_source_says():
    """Otherwise a commit that only mentions vectors in a header would pay for the alignment, as a regression."""
    text = (
        "void negfbench_twice(int n, double *x, double *y) { while (n--) y[n] = 2 * x[n] + ((long)x | (long)y) % 64; }"
    )
    twice = nb.Benchmark(name="twice", inputs=lambda n, rng: (rng.random(n),), reference=lambda x: 2 * x, sizes=[3, 5])
    assert (checks := nb.check(write("k.c", text), benchmark=twice)).ok, checks
