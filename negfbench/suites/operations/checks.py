"""Checks for a user's benchmark, and for its kernels."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from ...checks.for_estimates import ROUNDING
from ...errors import Unsupported
from ...harness.checking import Check, require
from ...harness.forecast import Forecast
from ...model.validation import Array
from ...registry.benchmark import Benchmark
from ...registry.records import Kernel
from .answers import Answer, cost_at, largest_error, too_slow, work_out
from .call import allowed_error, made_for, outputs_of, unbiased_in_each_output

# A size is skipped if the smaller ones show that it would take longer than this.
LONGEST_SECONDS = 10.0

# By the name of a kernel, or by None for the reference. A benchmark's checks go from small to large in one process.
_forecasts: defaultdict[str | None, Forecast] = defaultdict(Forecast)


def reference_checks(benchmark: Benchmark) -> list[Check]:
    """With no answer at the smallest size, nothing can be checked. So only there is a timeout a failure."""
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


def operation_checks(benchmark: Benchmark, kernel: Kernel) -> list[Check]:
    def check(name: str, test: Callable[..., str], *arguments: int) -> Check:
        needs = _reference_at(arguments[0] if arguments else benchmark.sizes[0])
        return Check(kernel.name, name, partial(test, benchmark, kernel, *arguments), benchmark.name, needs)

    accuracy = [check(f"size {size}", _size, size) for size in benchmark.sizes]
    return [*accuracy, check("purity", _purity), check("coverage", _coverage)]


def _reference_at(size: int) -> str:
    return f"reference {size}"


def _answer(benchmark: Benchmark, size: int, seed: int = 0, fixed: tuple[Any, ...] | None = None) -> Answer:
    cost = cost_at(benchmark.name, size)
    if size > benchmark.sizes[0] and (seconds := _forecasts[None].seconds(cost)) > LONGEST_SECONDS:
        raise Unsupported(f"{too_slow(benchmark, size)}: about {seconds:.2g} s")
    answer = work_out(benchmark, size, seed, fixed)
    _forecasts[None].note(cost, answer.seconds)
    return answer


def _reference(benchmark: Benchmark, size: int) -> str:
    answer = _answer(benchmark, size)
    if size == benchmark.sizes[0]:
        again = benchmark.reference(*deepcopy((*answer.fixed, *answer.inputs)))
        error = answer.error(tuple(again) if len(answer.expected) > 1 else again)
        require(error <= benchmark.tolerance, f"the reference of {benchmark.name} differs from itself by {error:.1e}")
    return f"it gives {', '.join(f'{each.dtype} {each.shape}' for each in answer.expected)}"


def _size(benchmark: Benchmark, kernel: Kernel, size: int) -> str:
    cost, forecast = cost_at(benchmark.name, size), _forecasts[kernel.name]
    if size > benchmark.sizes[0] and (seconds := forecast.seconds(cost)) > LONGEST_SECONDS:
        raise Unsupported(f"{kernel.name} is too slow at N = {size}: about {seconds:.2g} s")
    answer = _answer(benchmark, size)
    judge = unbiased_in_each_output if kernel.stochastic else partial(_accuracy, benchmark)
    # The first call of all may compile, which says nothing about the next size.
    for _ in range(2 if size == benchmark.sizes[0] else 1):
        start = time.perf_counter()
        verdict = judge(kernel, answer)
        forecast.note(cost, time.perf_counter() - start)
    return verdict


def _accuracy(benchmark: Benchmark, kernel: Kernel, answer: Answer) -> str:
    outputs = outputs_of(kernel, answer)
    error, allowed = largest_error(outputs, answer.expected), allowed_error(kernel, benchmark.tolerance)
    if not error <= allowed:
        slip = _diagnosis(benchmark, outputs, answer)
        raise AssertionError(
            f"off the reference by {error:.1e} at N = {answer.size}, where {allowed:g} is allowed{slip}"
        )
    return f"error {error:.0e}"


def _diagnosis(benchmark: Benchmark, outputs: Sequence[Array], answer: Answer) -> str:
    """Words to follow the error, if the worst output shows one of the usual slips."""
    errors = [largest_error([found], [right]) for found, right in zip(outputs, answer.expected, strict=True)]
    index = int(np.argmax(errors))
    found, right = outputs[index], answer.expected[index].astype(complex)
    which = f"output {index + 1}" if len(outputs) > 1 else "the result"
    if errors[index] == math.inf:
        return f": {which} has NaN or infinity"
    if errors[index] < 1e-5:
        return ": is part of it in single precision? An approximate kernel states its tolerance"
    factor = np.vdot(right, found) / (np.vdot(right, right) or 1)
    slips = {
        f"{which} is transposed": right.T,
        f"{which} is conjugated": right.conj(),
        f"{which} lacks its imaginary part": right.real,
        f"{which} is {np.real_if_close(np.round(factor, 6)):g} times what it should be": factor * right,
    }
    # The reference may refuse arrays that were read the wrong way round.
    with suppress(Exception):
        swapped = [_read_by_columns(each) for each in deepcopy((*answer.fixed, *answer.inputs))]
        by_columns = answer.outputs(benchmark.reference(*swapped))[index]
        slips["its arrays are read by columns; see negfbench_by_columns"] = by_columns.ravel("F").reshape(right.shape)
    matching = [slip for slip, value in slips.items() if value.shape == found.shape and _agree(found, value)]
    return f": {matching[0]}" if matching else ""


def _read_by_columns(argument: Any) -> Any:
    return argument.ravel().reshape(argument.shape, order="F") if isinstance(argument, np.ndarray) else argument


def _agree(found: Array, value: Array) -> bool:
    return largest_error([found], [value]) < 1e-9


def _first_taken(benchmark: Benchmark, kernel: Kernel) -> Answer:
    """At the smallest size that the kernel does not decline."""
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
    """Each call is held against a kernel that was made for it alone, so this holds for an approximate one too."""
    first = _first_taken(benchmark, kernel)
    if 2 * first.seconds > LONGEST_SECONDS:
        raise Unsupported(f"{too_slow(benchmark, first.size)} to try other inputs")
    second, other = _answer(benchmark, first.size, 1, first.fixed), _answer(benchmark, first.size, 2)
    allowed = ROUNDING if kernel.stochastic else 2 * allowed_error(kernel, benchmark.tolerance)
    alone = {id(answer): deepcopy(outputs_of(kernel, answer)) for answer in (first, second, other)}

    def require_right(result: Any, answer: Answer, slip: str) -> None:
        require(largest_error(answer.outputs(result), alone[id(answer)]) <= allowed, slip)

    function, buffers = made_for(kernel, deepcopy(first.fixed), first), deepcopy(first.inputs)
    kept = function(*deepcopy(first.inputs))
    require_right(function(*deepcopy(second.inputs)), second, "a second call, with other inputs, gave a wrong result")
    require_right(kept, first, "the next call overwrote its result; return a new array")
    require_right(function(*buffers), first, "a repeated call gave another result; is an accumulator left uncleared?")
    if _refill(buffers, second.inputs):
        require_right(function(*buffers), second, "new values in the same arrays gave an old result")
    later = made_for(kernel, deepcopy(other.fixed), other)
    slip = "of two kernels from its factory, one disturbs the other; keep no state outside what the factory returns"
    require_right(later(*deepcopy(other.inputs)), other, slip)
    require_right(function(*deepcopy(first.inputs)), first, slip)
    # State that is set once, in a first call of all, is the same for every kernel of this process.
    if not kernel.stochastic and largest_error(alone[id(first)], first.expected) <= allowed:
        for answer in (second, other):
            error = largest_error(alone[id(answer)], answer.expected)
            require(error <= allowed, f"it is right on its first arguments, but off by {error:.1e} on later ones")
    return "arguments and results are left alone"


def _refill(buffers: Sequence[Any], values: Sequence[Any]) -> bool:
    """Returns whether all of them are arrays that could take the new values."""
    pairs = list(zip(buffers, values, strict=True))
    if not all(isinstance(old, np.ndarray) and old.shape == np.shape(new) for old, new in pairs):
        return False
    for old, new in pairs:
        old[...] = new
    return True
