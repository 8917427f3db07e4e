"""Verdicts on operations that are not Σ. No test depends on a speed: they count calls, or they sleep."""

import gc
import itertools
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import negfbench as nb
from helpers import commit_all, needs, write
from negfbench.harness.workers.messages import Parcel
from negfbench.suites.operations import call


@pytest.fixture(autouse=True)
def short_pairs(monkeypatch):
    monkeypatch.setattr("negfbench.harness.timing.versus.SECONDS_PER_PAIR", 0.0)
    monkeypatch.setattr("negfbench.harness.timing.versus.FEWEST_PAIRS", 2)


def benchmark(reference, inputs=lambda n, rng: (rng.normal(size=n),), size=8, **fields):
    return nb.Benchmark(name="op", inputs=inputs, reference=reference, sizes=[size], **fields)


def slip(kernel, of):
    """What `check` says, or None if it passes. `bench` must agree."""
    failures = nb.check(kernel, benchmark=of).failures
    (cell,) = nb.measure(kernel, benchmark=of, processes=1).cells
    assert cell.status == ("wrong" if failures else "ok"), (cell.detail, failures)
    return failures[0].detail if failures else None


def test_both_sides_get_the_same_draws_and_no_timed_call_gets_one_twice(tmp_path):
    def logging(name):
        def kernel(x):
            # Only a turn calls from `_timed_calls`.
            if sys._getframe(1).f_code.co_name == "_timed_calls":
                with open(tmp_path / name, "a") as file:
                    print(x[0], file=file)
            return 2 * x

        return kernel

    nb.versus(logging("old"), logging("new"), benchmark=benchmark(lambda x: 2 * x), seconds=0.1, threshold=9)
    old, new = (Path(name).read_text().split() for name in ("old", "new"))
    # Each turn warms up on the first draw, off the clock.
    old, new = ([each for each in side if each != side[0]] for side in (old, new))
    assert len(set(old)) == len(old) > 20 and len(set(new)) == len(new)
    # A side that seemed far quicker makes more calls in a turn, and has the other's draws among them.
    assert len(set(old) & set(new)) > 0.5 * min(len(old), len(new))


def test_inputs_keep_their_constraints_and_the_collector_runs():
    def inputs(n, rng):
        a = rng.normal(size=(n, n))
        return (a @ a.T / np.trace(a @ a.T),)

    def guarded(rho):
        assert abs(np.trace(rho) - 1) < 1e-14 and gc.isenabled()
        assert sys._getframe(1).f_code.co_name != "_timed_calls" or not gc.get_freeze_count()
        return np.vdot(rho, rho)

    (cell,) = nb.measure(guarded, benchmark=benchmark(lambda rho: np.trace(rho @ rho), inputs), processes=1).cells
    assert cell.ok, cell.detail


@pytest.mark.parametrize("costs", [(0.001, 0.005), (0.003, 0.021)])
def test_work_that_falls_due_in_every_second_call_is_not_hidden_in_the_untimed_ones(costs, monkeypatch):
    clock, due = [0.0], itertools.cycle(costs)

    def kernel(x):
        clock[0] += next(due)

    times = SimpleNamespace(perf_counter=lambda: clock[0], process_time=lambda: clock[0])
    monkeypatch.setattr(call, "time", times)
    monkeypatch.setattr(call, "read_both", lambda: (1.0, 1.0))
    monkeypatch.setattr(call, "_collect_as_a_user_does", lambda: None)
    monkeypatch.setattr(call.OperationStopwatch, "error_of_result", lambda _: 0.0)
    draw = Parcel.of([np.zeros(1)])
    answer = SimpleNamespace(fixed=Parcel.of([]), expected=(), first=SimpleNamespace(inputs=draw), inputs=draw.open)
    record = nb.Kernel(name="k", factory=lambda: kernel)
    stopwatch = call.OperationStopwatch("k", record, call.OperationCall("op", 1e-9, answer))
    stopwatch._chance.seed(0)
    stopwatch.seconds, stopwatch._is_lazy = costs[0], False
    mean = np.mean([stopwatch.sample_on([draw])[0].seconds for _ in range(400)])
    assert mean == pytest.approx(np.mean(costs), rel=0.15)


def test_a_time_that_depends_on_the_draw_is_the_mean():
    """Most calls of `moody` take 1 ms, and their mean is 4.8 ms."""
    of = benchmark(np.negative, lambda n, rng: (rng.random(n),))

    def moody(x):
        return time.sleep(0.02 if x[0] < 0.2 else 0.001) or -x

    def steady(x):
        return time.sleep(0.001) or -x

    (ratio,) = nb.versus(steady, moody, benchmark=of, seconds=0.1)
    (cell,) = nb.measure(moody, benchmark=of, processes=3).cells
    assert ratio.ratio > 1.8 and cell.seconds > 0.002


def test_slow_and_constant_draws_are_said_to_be():
    slow = benchmark(np.negative, lambda n, rng: time.sleep(0.05) or rng.random(n))
    assert "no process had one twice" in repr(nb.measure(np.negative, benchmark=slow, processes=2))
    constant = benchmark(np.negative, lambda n, rng: np.ones(n))
    assert "Every draw of op at N = 8 is the same" in repr(
        nb.versus(np.negative, np.negative, benchmark=constant, seconds=0.1)
    )


@pytest.mark.parametrize(
    ("reference", "kernel", "words"),
    [
        (lambda s: s | 1, lambda s: s.copy(), "whole numbers must be equal"),
        (lambda s: s | 1, lambda s: (s | 1).astype(float), "whole numbers must be equal"),
        (lambda s: [s[0] | 1, 0.5], lambda s: [(s[0] | 1) + 1, 0.5], "in output 1"),
        (lambda s: s > 2**55, lambda s: s < 2**55, "off the reference"),
        (lambda s: [1e23 * s[0], 1e-19 * s[1]], lambda s: [1e23 * s[0], 0.0], "output 2 is 0 times"),
        (lambda s: np.ma.masked_less(s / 2, 2**54), lambda s: np.ma.masked_greater(s / 2, 2**54), "mask"),
        (lambda s: (np.ma.masked_less(s, 2**55), s), lambda s: (s, s), "mask of output 1"),
    ],
    ids=["integers", "floats", "mixed list", "booleans", "scales", "mask", "no mask"],
)
def test_the_check_fits_the_output(reference, kernel, words):
    assert words in slip(kernel, benchmark(reference, lambda n, rng: (rng.integers(0, 2**56, n),)))


def test_what_lies_under_a_mask_does_not_count():
    of = benchmark(lambda x: np.ma.masked_less(x, 0))
    assert slip(lambda x: np.ma.array(np.where(x < 0, np.nan, x), mask=x < 0), of) is None


def test_a_kernel_that_is_wrong_on_a_rare_draw_or_in_a_rare_call_is_wrong():
    assert "on draw" in slip(lambda x: x * (x[0] < 2.1), benchmark(lambda x: x))
    calls = itertools.count()
    slow = benchmark(lambda x: time.sleep(0.3) or x)
    (ratio,) = nb.versus(np.copy, lambda x: x * (next(calls) % 900 != 899), benchmark=slow, seconds=0.1)
    assert ratio.verdict == "wrong"


def test_a_rare_draw_that_cancels_or_is_ill_conditioned_convicts_no_right_kernel():
    def inputs(n, rng):
        return rng.normal(size=(n, n)), rng.normal(size=n)

    def by_qr(A, b):
        q, r = np.linalg.qr(A)
        return scipy.linalg.solve_triangular(r, q.T @ b), b[::-1].cumsum()[-1]

    of = benchmark(lambda A, b: (np.linalg.solve(A, b), b.sum()), inputs, 12)
    assert slip(by_qr, of) is None
    assert "output 2" in slip(lambda A, b: (by_qr(A, b)[0], b.sum() + 1e-9 * (b[0] > 1)), of)


@pytest.mark.parametrize(
    ("make", "change", "kind"),
    [
        (list, lambda a: a.sort(), "list"),
        (set, lambda a: a.pop(), "set"),
        (lambda x: dict(enumerate(x)), lambda a: a.update({0: 1}), "dict"),
        (lambda x: SimpleNamespace(points=list(x), _cache=None), lambda a: a.points.reverse(), "SimpleNamespace"),
        (lambda x: scipy.sparse.csr_array([x]), lambda a: a.data.fill(0), "csr_array"),
        (lambda x: bytearray(x.tobytes()), lambda a: a.reverse(), "bytearray"),
        (lambda x: x.astype(str), lambda a: a.sort(), "ndarray"),
        (lambda x: SimpleNamespace(points=list(x), _cache=None), lambda a: vars(a).update(_cache=1, noted=2), None),
        (lambda x: scipy.sparse.csr_array([x]), lambda a: a.has_canonical_format, None),
    ],
)
def test_an_argument_of_any_type_that_was_changed_is_named(make, change, kind):
    of = benchmark(lambda x, a: x, lambda n, rng: (rng.random(n), make(rng.random(n))))
    checks = nb.check(lambda x, a: (change(a), x)[1], benchmark=of)
    assert (
        checks.ok if kind is None else f"it changed its arguments: the {kind} in place 2" in checks.failures[0].detail
    )


def test_signs_and_rounding_about_zero_are_named_and_pass_with_the_users_own_measure():
    def inputs(n, rng):
        a = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
        return a + a.conj().T, rng.normal(size=n) + 0j

    vectors = benchmark(lambda h, p: np.linalg.eigh(h)[1], inputs, tolerance=1e-9)
    energy = benchmark(lambda h, p: ((e := np.einsum("i,ij,j", p.conj(), h, p)).real, e.imag), inputs, 32)

    def flipped(h, p):
        return np.linalg.eigh(h)[1] * (-1) ** np.arange(len(h))

    def blas(h, p):
        return (e := np.vdot(p, h @ p)).real, e.imag

    assert all(words in slip(flipped, vectors) for words in ("signs", "error="))
    assert all(words in slip(blas, energy) for words in ("rounding", "error="))
    vectors = replace(vectors, error=lambda found, right: abs(abs((found.conj() * right).sum(axis=0)) - 1).max())
    energy = replace(energy, error=lambda found, right: abs(complex(*found) - complex(*right)) / 100)
    assert slip(flipped, vectors) is None and slip(blas, energy) is None
    assert "own measure" in slip(lambda h, p: flipped(h, p)[::-1], vectors)
    (cell,) = nb.measure(flipped, benchmark=replace(vectors, error=lambda *_: "none"), processes=1).cells
    assert (cell.status, cell.reason, "one number" in cell.detail) == ("error", "unverified", True)


def test_todays_measure_judges_a_revision():
    text = """
        import negfbench as nb
        nb.register(nb.Benchmark(name="op", inputs=lambda n, rng: rng.normal(size=n), reference=abs, sizes=[4], {}))
        nb.register(lambda x: x, name="same", benchmark="op")
    """
    path = write("op.py", text.format(""))
    commit_all(".")
    write("op.py", text.format("error=lambda found, right: abs(abs(found) - right).max()"))
    assert nb.check("same@HEAD", benchmark=path).ok


@needs("gfortran")
@pytest.mark.parametrize(
    ("declaration", "named"),
    [
        ("real(8) :: y(n), x(:)", "x(:)"),
        ("real(8), intent(in), &\n dimension(0:) :: x\nreal(8) y(n)", "x(0:)"),
        ("real(8), dimension(:) :: x(n), y(*)\nreal(8), allocatable :: work(:) ! unlike x(:)", None),
    ],
)
def test_an_argument_of_assumed_shape_is_named(declaration, named):
    text = f"subroutine negfbench_op(n, x, y) bind(C)\ninteger, value :: n\n{declaration}\ny(:n) = x(:)\nend\n"
    if named:
        with pytest.raises(
            nb.InputError, match=f"declares {named.replace('(', '.').replace(')', '.')} with an assumed"
        ):
            nb.check(write("k.f90", text), benchmark=benchmark(np.copy))
    else:
        assert nb.check(write("k.f90", text), benchmark=benchmark(np.copy)).ok


@pytest.mark.parametrize(
    ("reference", "inputs", "kernel"),
    [
        (lambda x: sum(set(x)), lambda n, rng: (rng.integers(99, size=n) / 7,), np.sum),
        (np.log, lambda n, rng: (rng.integers(40, size=n) / 7,), lambda x: np.log(x + (x == 0))),
        (lambda x: np.exp(30 * x[0]), lambda n, rng: (rng.normal(size=n),), lambda x: np.exp(30 * x[0]) * (x[0] > -2)),
        (
            lambda x: [np.ones(k + 1) for k in range(2 + (x[0] > 2))],
            lambda n, rng: (rng.normal(size=n),),
            lambda x: [np.ones(1), np.ones(2)],
        ),
    ],
    ids=["ties", "infinity", "small draws", "more outputs"],
)
def test_no_kind_of_draw_excuses_a_wrong_result(reference, inputs, kernel):
    assert slip(kernel, benchmark(reference, inputs))


@pytest.mark.parametrize(
    ("reference", "inputs", "kernel"),
    [
        (
            lambda given: np.linalg.solve(given["A"], given["b"]),
            lambda n, rng: ({"A": rng.normal(size=(30, 30)), "b": rng.normal(size=30)},),
            lambda given: scipy.linalg.lstsq(given["A"], given["b"])[0],
        ),
        (
            lambda a: abs(a.toarray()),
            lambda n, rng: ((a := scipy.sparse.csr_array(rng.random((n, n)))) @ a,),
            lambda a: abs(a).toarray(),
        ),
        (np.sort, lambda n, rng: (np.frombuffer(rng.bytes(n), np.uint8),), np.sort),
        (lambda x: [x.sum(), (x - x.mean()).sum()], lambda n, rng: (rng.random(n),), lambda x: [x.sum(), 0.0]),
        (lambda x: np.flatnonzero(x > 2.5), lambda n, rng: (rng.normal(size=n),), lambda x: np.where(x > 2.5)[0]),
    ],
    ids=["in a dict", "unsorted indices", "read-only", "a zero in a list", "mostly empty"],
)
def test_a_right_kernel_passes_whatever_holds_its_numbers(reference, inputs, kernel):
    assert (failures := nb.check(kernel, benchmark=benchmark(reference, inputs)).failures) == [], failures


def test_the_users_measure_sees_every_call_and_an_estimate_several_draws():
    calls = itertools.count()
    of = benchmark(lambda x: time.sleep(0.2) or x + 1e6, error=lambda a, b: abs(a - b).max(), tolerance=1e-3)
    assert "in call" in nb.check(lambda x: x + 1e6 + 100 * (next(calls) % 100 == 99), benchmark=of).failures[0].detail

    def factory(samples, seed):
        noise = np.random.default_rng(seed).normal(size=(samples, 8)).mean(axis=0)
        return lambda x: x * np.sign(x[0] * np.random.default_rng([0, 8]).normal()) + noise

    kernel = nb.Kernel(name="k", benchmark="op", factory=factory, options={"samples": 4, "seed": 0}, stochastic=True)
    assert "on draw" in slip(kernel, benchmark(lambda x: x))
