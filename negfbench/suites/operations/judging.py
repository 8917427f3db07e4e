"""Judge a kernel's results on many draws, and name the slip. This runs where the benchmark's own functions can."""

import inspect
import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from ...errors import WrongKernel
from ...harness.results.cells import UNVERIFIED
from ...harness.workers.messages import Failure
from ...model.validation import Array
from ...registry.record import Benchmark
from .answers import Answer, Draw, attempt, reference_outputs
from .comparing import WHOLE, Outputs, as_array, parts_of, relative_error, scale_of

# A kernel's rounding may move a result so many times as far as one rounding of each input does.
ROUNDINGS, ROUNDING_TRIES = 30, 3
# Numbers within arguments are rounded down to this depth of nesting.
DEEPEST = 4
OWN_MEASURE = "if that is right too, give the benchmark your own measure, as error=lambda result, expected: ..."


class Result(NamedTuple):
    """What a kernel made of the draw of this number. Call 0 is its first of these."""

    draw: int
    call: int
    outputs: Outputs


def judged_error(
    benchmark: Benchmark, answer: Answer, draws: Sequence[Draw], results: Sequence[Result], allowed: float
) -> float:
    """Return the largest error of the results, or raise WrongKernel."""
    scales = [[scale_of(part) for part in parts_of(draw.expected, answer.is_list)] for draw in draws]
    usual = [median(each) for each in zip(*scales, strict=False)]
    zeros = cache(partial(_zeros, benchmark, answer, draws))
    largest = 0.0
    for result in results:
        draw = draws[result.draw]
        errors = _errors(benchmark, answer, result.outputs, draw.expected)
        rounding = _rounding(benchmark, answer, draw) if max(errors, default=0) > allowed else []
        for part, error in sorted(enumerate(errors), key=lambda each: -each[1]):
            if error <= allowed:
                largest = max(largest, error)
                break
            is_rounding = error <= allowed + ROUNDINGS * rounding[part]
            is_excused = False
            if result.draw:
                # Among a thousand draws, some nearly cancel or are ill-conditioned. The excuse is bounded by the
                # output's usual scale, since an operation that jumps could otherwise claim any error.
                on_usual_scale = _errors(benchmark, answer, result.outputs, draw.expected, usual)[part]
                is_excused = on_usual_scale <= (math.sqrt(allowed) if is_rounding else allowed * (not rounding[part]))
            if not is_excused and answer.is_list and not benchmark.error:
                # A short list may be one array after all, with a zero in it.
                is_excused = part in zeros() and relative_error(result.outputs[0], draw.expected[0]) <= allowed
            if not is_excused:
                slip = _slip(benchmark, answer, draw, result.outputs, part, error, is_rounding)
                where = f"at N = {answer.size}{_when(result)}"
                raise WrongKernel(f"off the reference by {error:.1e} {where}, where {allowed:g} is allowed{slip}")
    return largest


def _when(result: Result) -> str:
    if result.call > result.draw:
        return f", in call {result.call + 1} and on inputs for which it had been right"
    return f", on draw {result.draw + 1} of its inputs" if result.draw else ""


def _errors(
    benchmark: Benchmark, answer: Answer, outputs: Outputs, expected: Outputs, least: Sequence[float] = ()
) -> list[float]:
    """Return the error of each part, or the one number of the benchmark's own measure."""
    if benchmark.error:
        given = [
            each[0].copy() if len(each) == 1 else tuple(part.copy() for part in each) for each in (outputs, expected)
        ]
        try:
            error = attempt(benchmark, answer.size, "error", *given)
        except Failure:
            # Only the measure could tell whether other shapes are allowed.
            replace(answer, has_own_measure=False).outputs(given[0], expected)
            raise
        error = error.item() if isinstance(error, np.ndarray) and error.size == 1 else error
        if isinstance(error, bool) or not isinstance(error, numbers.Real) or error < 0:
            cause = f"the function `error` of {benchmark.name} must return one number of 0 or more, got {error!r:.60}"
            raise Failure("error", cause, UNVERIFIED)
        return [math.inf if math.isnan(error) else float(error)]
    pairs = zip(parts_of(outputs, answer.is_list), parts_of(expected, answer.is_list), strict=True)
    return [relative_error(*pair, least[part] if part < len(least) else 0.0) for part, pair in enumerate(pairs)]


def _rounding(benchmark: Benchmark, answer: Answer, draw: Draw) -> list[float]:
    """Return how far each part of the reference's result moves if its floating-point arguments are rounded anew."""
    rng, moves = np.random.default_rng(0), [_errors(benchmark, answer, draw.expected, draw.expected)]
    for _ in range(ROUNDING_TRIES):
        # The reference may refuse such arguments.
        with suppress(Failure, WrongKernel):
            arguments = _rounded([*answer.fixed.open(), *draw.inputs.open()], rng.uniform(0, 7))
            outputs = reference_outputs(benchmark, answer.size, arguments)
            outputs = answer.outputs(outputs if len(outputs) > 1 else outputs[0], draw.expected)
            moves.append(_errors(benchmark, answer, outputs, draw.expected))
    parts = [np.zeros(0)] if benchmark.error else parts_of(draw.expected, answer.is_list)
    # Whole numbers are never excused, nor is a NaN.
    return [
        0.0 if part.dtype.kind in WHOLE else max(filter(math.isfinite, each), default=0.0)
        for part, each in zip(parts, zip(*moves, strict=True), strict=True)
    ]


def _zeros(benchmark: Benchmark, answer: Answer, draws: Sequence[Draw]) -> set[int]:
    """Return the parts of the result that are nothing but rounding. On any one draw, rounding may leave them still."""
    moves = [_rounding(benchmark, answer, draw) for draw in draws[:ROUNDINGS]]
    return {part for part, each in enumerate(zip(*moves, strict=False)) if ROUNDINGS * fmean(each) >= 1}


def _rounded(value: Any, phase: float, depth: int = 0) -> Any:
    """Move each floating-point number within a value by a rounding error. Equal numbers stay equal."""
    if isinstance(value, float | complex | np.inexact) or (isinstance(value, np.ndarray) and value.dtype.kind in "fc"):
        with np.errstate(all="ignore"):
            epsilon = np.finfo(np.result_type(value)).eps
            return value + value * (2 * epsilon * np.sin(1e3 * np.abs(value) + phase)).astype(epsilon.dtype)
    if depth > DEEPEST:
        return value
    if type(value) in (list, tuple):
        return type(value)(_rounded(each, phase, depth + 1) for each in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_rounded(each, phase, depth + 1) for each in value)
    # Dictionaries and objects are changed in place, since they are copies. Modules, classes and functions are not.
    if not (callable(value) or inspect.ismodule(value)):
        held = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        held.update({key: _rounded(each, phase, depth + 1) for key, each in held.items()})
    return value


def _slip(
    benchmark: Benchmark, answer: Answer, draw: Draw, outputs: Outputs, part: int, error: float, is_rounding: bool
) -> str:
    """Return words to follow the error, if that part of the result shows one of the usual slips."""
    if benchmark.error:
        return ", by the benchmark's own measure"
    parts = parts_of(outputs, answer.is_list)
    found, right = parts[part], parts_of(draw.expected, answer.is_list)[part]
    which = f"output {part + 1}" if len(parts) > 1 else "the result"
    if not np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(right)):
        return f": the mask of {which} differs"
    found, right = np.ma.filled(found, 0), np.ma.filled(right, 0)
    if error == math.inf:
        return f": {which} has NaN or infinity"
    if is_rounding:
        return f": rounding alone moves {which} that far, as it does one that is zero or ill-conditioned; {OWN_MEASURE}"
    if error < 1e-5:
        return f": is part of {which} in single precision? An approximate kernel states its tolerance"
    if right.dtype.kind in WHOLE:
        count = np.count_nonzero(found.astype(object) != right.astype(object))
        slip = f": whole numbers must be equal, and {count} of the {right.size} in {which} differ"
        return slip + (f" only in their order; {OWN_MEASURE}" if _is_reordered(found, right) else "")
    for slip, value in _usual_slips(benchmark, answer, draw, which, part, found, right).items():
        if value.shape == found.shape and relative_error(found, value) < 1e-9:
            return f": {slip}"
    if _is_reordered(found, right):
        return f": {which} has the right entries in another order; {OWN_MEASURE}"
    if relative_error(np.abs(found), np.abs(right)) < 1e-6:
        return f": {which} differs only in its signs or phases, as eigenvectors may; {OWN_MEASURE}"
    return ""


def _is_reordered(found: Array, right: Array) -> bool:
    return right.ndim == 1 and relative_error(np.sort(found), np.sort(right)) < 1e-9


def _usual_slips(
    benchmark: Benchmark, answer: Answer, draw: Draw, which: str, part: int, found: Array, right: Array
) -> dict[str, Array]:
    """Return what each slip would have made of the right result, by its words."""
    exact = right.astype(complex)
    factor = np.real_if_close(np.round(ratio := np.vdot(exact, found) / (np.vdot(exact, exact) or 1), 6))
    slips = {
        f"{which} is transposed": right.T,
        f"{which} is conjugated": exact.conj(),
        f"{which} lacks its imaginary part": right.real,
    }
    sign = f"; its sign may be free, and {OWN_MEASURE}" if abs(abs(factor) - 1) < 1e-6 else ""
    # Any single number is a multiple of any other.
    if right.size > 1 or abs(ratio - np.round(ratio, 3)) < 1e-9:
        slips[f"{which} is {factor:g} times what it should be{sign}"] = ratio * exact
    # The reference may refuse arrays that were read the wrong way round.
    with suppress(Failure, ValueError, IndexError):
        swapped = [_read_by_columns(each) for each in (*answer.fixed.open(), *draw.inputs.open())]
        by_columns = parts_of(reference_outputs(benchmark, answer.size, swapped), answer.is_list)[part]
        slips["its arrays are read by columns; see negfbench_by_columns"] = (
            as_array(by_columns).ravel("F").reshape(right.shape)
        )
    return slips


def _read_by_columns(argument: Any) -> Any:
    return argument.ravel().reshape(argument.shape, order="F") if isinstance(argument, np.ndarray) else argument
