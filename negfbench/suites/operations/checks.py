"""Checks for a user's benchmark, and for its kernels."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...display import counted
from ...errors import Unsupported
from ...harness.candidates.checking import OVERWRITTEN, Check, require, where_its_device_is
from ...harness.timing.runner import Forecast
from ...harness.timing.stopwatch import VERIFIED_CALLS, calls_to_verify
from ...harness.workers.messages import Parcel
from ...physics.checks.estimates import ROUNDING
from ...registry.on_device import OnDevice
from ...registry.record import Benchmark
from ...registry.records import Kernel
from .answers import (
    DRAWS_OF_AN_ESTIMATE,
    FEW_DRAWS,
    REFERENCE_SECONDS,
    Answer,
    Draw,
    at_home,
    cost_at,
    known_draws,
    reference_outputs,
    too_slow,
    work_out,
)
from .call import (
    ESTIMATING_SECONDS,
    ResultRecorder,
    allowed_error,
    made_for,
    outputs_of,
    require_unbiased_on_further_draws,
    unbiased_in_each_output,
)
from .comparing import Outputs
from .judging import Result, judged_error

# A size is skipped if the smaller ones show that it would take longer than this.
LONGEST_SECONDS = 10.0

# By the name of a kernel, or by None for the reference. A benchmark's checks go from small to large in one process.
_forecasts: defaultdict[str | None, Forecast] = defaultdict(Forecast)


def reference_checks(benchmark: Benchmark) -> list[Check]:
    """Return a reference check for each size. Only the smallest must not time out, or nothing can be checked."""
    return [
        Check(
            benchmark.name,
            _reference_at(size),
            partial(_reference, benchmark, size),
            benchmark.name,
            if_too_slow=too_slow(benchmark, size) if size > benchmark.sizes[0] else "",
        )
        for size in benchmark.sizes
    ]


def operation_checks(benchmark: Benchmark, kernel: Kernel, is_thorough: bool) -> list[Check]:
    """Return a kernel's checks. Unless `is_thorough`, only a few draws are verified at each size."""

    def check(name: str, test: Callable[..., str], *arguments: int) -> Check:
        needs = _reference_at(arguments[0] if arguments else benchmark.sizes[0])
        return Check(kernel.name, name, partial(test, benchmark, kernel, *arguments), benchmark.name, needs)

    accuracy = [check(f"size {size}", _size, size, is_thorough) for size in benchmark.sizes]
    return where_its_device_is(kernel, [*accuracy, check("purity", _purity), check("coverage", _coverage)])


def _reference_at(size: int) -> str:
    return f"reference {size}"


def _answer(benchmark: Benchmark, size: int, seed: int = 0, fixed: Parcel | None = None) -> Answer:
    cost = cost_at(benchmark.name, size)
    if size > benchmark.sizes[0] and (seconds := _forecasts[None].seconds(cost)) > LONGEST_SECONDS:
        raise Unsupported(f"{too_slow(benchmark, size)}: about {seconds:.2g} s")
    answer = at_home(benchmark, work_out, size, seed, fixed)
    _forecasts[None].note(cost, answer.seconds)
    return answer


def _reference(benchmark: Benchmark, size: int) -> str:
    answer = _answer(benchmark, size)
    if size == benchmark.sizes[0]:
        again = reference_outputs(benchmark, size, (*answer.fixed.open(), *answer.inputs()))
        error = judged_error(benchmark, answer, [answer.first], [Result(0, 0, again)], math.inf)
        require(error <= benchmark.tolerance, f"the reference of {benchmark.name} differs from itself by {error:.1e}")
    return f"it gives {', '.join(f'{each.dtype} {each.shape}' for each in answer.expected)}"


def _size(benchmark: Benchmark, kernel: Kernel, size: int, is_thorough: bool) -> str:
    cost, forecast = cost_at(benchmark.name, size), _forecasts[kernel.name]
    if size > benchmark.sizes[0] and (seconds := forecast.seconds(cost)) > LONGEST_SECONDS:
        raise Unsupported(f"{kernel.name} is too slow at N = {size}: about {seconds:.2g} s")
    answer = _answer(benchmark, size)
    # The first call may compile or be held up, which says nothing about the next size.
    for _ in range(2):
        start = time.perf_counter()
        verdict = unbiased_in_each_output(kernel, answer) if kernel.stochastic else _accuracy(benchmark, kernel, answer)
        forecast.note(cost, seconds := time.perf_counter() - start)
        if size > benchmark.sizes[0] and (kernel.stochastic or seconds > LONGEST_SECONDS / 2):
            break
    if not kernel.stochastic:
        return _further_draws(benchmark, kernel, answer, is_thorough)
    draws = at_home(benchmark, known_draws, answer, DRAWS_OF_AN_ESTIMATE, REFERENCE_SECONDS)
    require_unbiased_on_further_draws(kernel, answer, draws, ESTIMATING_SECONDS)
    return verdict


def _accuracy(benchmark: Benchmark, kernel: Kernel, answer: Answer) -> str:
    return _judged(benchmark, kernel, answer, [answer.first], [Result(0, 0, outputs_of(kernel, answer))])


def _further_draws(benchmark: Benchmark, kernel: Kernel, answer: Answer, is_thorough: bool) -> str:
    draws = at_home(benchmark, known_draws, answer, VERIFIED_CALLS if is_thorough else FEW_DRAWS, REFERENCE_SECONDS)
    function = made_for(kernel, fixed := answer.fixed.open(), answer)
    recorder = ResultRecorder(function, fixed, answer, draws, allowed_error(kernel, benchmark.tolerance))
    seconds = math.inf
    for _ in range(2):
        inputs, start = answer.inputs(), time.perf_counter()
        function(*inputs)
        seconds = min(seconds, time.perf_counter() - start)
        if seconds > REFERENCE_SECONDS:
            break
    calls = max(min(len(draws), max(2, int(REFERENCE_SECONDS / seconds))), calls_to_verify(seconds) * is_thorough)
    verdict = _judged(benchmark, kernel, answer, draws, recorder.results(calls))
    return f"{verdict} in {calls} calls on {counted(min(calls, len(draws)), 'draw')}"


def _judged(
    benchmark: Benchmark, kernel: Kernel, answer: Answer, draws: Sequence[Draw], results: Sequence[Result]
) -> str:
    error = at_home(benchmark, judged_error, answer, draws, results, allowed_error(kernel, benchmark.tolerance))
    return f"error {error:.0e}"


def _first_taken(benchmark: Benchmark, kernel: Kernel) -> Answer:
    """Return the answer at the smallest size that the kernel does not decline."""
    refusal = None
    for size in benchmark.sizes:
        try:
            outputs_of(kernel, answer := _answer(benchmark, size))
        except Unsupported as reason:
            refusal = refusal or reason
        else:
            return answer
    assert refusal
    raise refusal


def _coverage(benchmark: Benchmark, kernel: Kernel) -> str:
    try:
        return f"it takes N = {_first_taken(benchmark, kernel).size}"
    except Unsupported as reason:
        raise AssertionError(f"it takes no size, so nothing was checked; {reason}") from None


def _purity(benchmark: Benchmark, kernel: Kernel) -> str:
    """Check that no state leaks between calls. Each is held against a fresh kernel, so an approximate one can pass."""
    first = _first_taken(benchmark, kernel)
    if 2 * first.seconds > LONGEST_SECONDS:
        raise Unsupported(f"{too_slow(benchmark, first.size)} to try other inputs")
    second, other = _answer(benchmark, first.size, 1, first.fixed), _answer(benchmark, first.size, 2)
    allowed = ROUNDING if kernel.stochastic else 2 * allowed_error(kernel, benchmark.tolerance)
    alone = {id(answer): deepcopy(outputs_of(kernel, answer)) for answer in (first, second, other)}

    def is_near(outputs: Outputs, answer: Answer, other: Outputs) -> bool:
        if answer.distance(outputs, other) <= (min(allowed, ROUNDING) if answer.has_own_measure else allowed):
            return True
        # By the benchmark's own measure, two results may differ and both be right.
        results = [Result(0, 0, outputs)]
        return (
            answer.has_own_measure
            and at_home(benchmark, judged_error, answer, [answer.first], results, math.inf) <= allowed
        )

    def require_right(result: Any, answer: Answer, slip: str) -> None:
        require(is_near(answer.outputs(result), answer, alone[id(answer)]), slip)

    function, buffers = made_for(kernel, first.fixed.open(), first), first.inputs()
    kept = function(*first.inputs())
    require_right(function(*second.inputs()), second, "a second call, with other inputs, gave a wrong result")
    require_right(kept, first, OVERWRITTEN)
    if isinstance(function, OnDevice):
        require(not function.overwrites_its_result(first.inputs(), second.inputs()), OVERWRITTEN)
    require_right(function(*buffers), first, "a repeated call gave another result; is an accumulator left uncleared?")
    if _refill(buffers, second.inputs()):
        require_right(function(*buffers), second, "new values in the same arrays gave an old result")
    later = made_for(kernel, other.fixed.open(), other)
    slip = "of two kernels from its factory, one disturbs the other; keep no state outside what the factory returns"
    require_right(later(*other.inputs()), other, slip)
    require_right(function(*first.inputs()), first, slip)
    # State that is set once, in a first call of all, is the same for every kernel of this process.
    if not kernel.stochastic and is_near(alone[id(first)], first, first.expected):
        for answer in (second, other):
            require(
                # An item of a list may be nothing but rounding, so the list is taken as a whole.
                is_near(alone[id(answer)], replace(answer, is_list=False), answer.expected),
                "it is right on its first arguments, but not on later ones",
            )
    return "arguments and results are left alone"


def _refill(buffers: Sequence[Any], values: Sequence[Any]) -> bool:
    """Write the values into the buffers, if all of those are arrays of the right shapes, and return whether so."""
    pairs = list(zip(buffers, values, strict=True))
    if not all(isinstance(old, np.ndarray) and old.shape == np.shape(new) for old, new in pairs):
        return False
    for old, new in pairs:
        old[...] = new
    return True
