"""Judge a kernel's results on many draws, and name the slip. This runs where the benchmark's own functions can."""

import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from ...errors import WrongKernel
from ...harness.failure import Failure
from ...model.validation import Array
from ...registry.benchmark import Benchmark
from ...results.cells import UNVERIFIED
from .answers import Answer, Draw, attempt, reference_outputs
from .comparing import WHOLE, Outputs, as_array, parts_of, relative_error, scale_of

# A kernel's rounding may move a result so many times as far as one rounding of each input does.
ROUNDINGS, ROUNDING_TRIES = 30, 3
OWN_MEASURE = "if that is right too, give the benchmark your own measure, as error=lambda result, expected: ..."


class Result(NamedTuple):
    """What a kernel made of the draw of this number. Call 0 is its first of these."""

    draw: int
    call: int
    outputs: Outputs


def judged_error(
    benchmark: Benchmark, answer: Answer, draws: Sequence[Draw], results: Sequence[Result], allowed: float
) -> float:
    """Return the largest error of the results, or raise WrongKernel.

    Among a thousand draws, some nearly cancel or are ill-conditioned. So beyond the first draw, an output's scale is at
    least its usual one, and an error passes if rounding the inputs moves the reference's own result about as far.
    """
    scales = [[scale_of(part) for part in parts_of(draw.expected, answer.is_list)] for draw in draws]
    usual = [median(each) for each in zip(*scales, strict=False)]
    largest = 0.0
    for result in results:
        draw, least = draws[result.draw], usual if result.draw else []
        errors = _errors(benchmark, answer, result.outputs, draw.expected, least)
        if all(error <= allowed for error in errors):
            largest = max(largest, *errors, 0.0)
            continue
        rounding = _rounding(benchmark, answer, draw, least)
        worst = max(range(len(errors)), key=lambda part: errors[part] - allowed - ROUNDINGS * rounding[part])
        is_rounding = errors[worst] <= allowed + ROUNDINGS * rounding[worst]
        if not (is_rounding and result.draw):
            worst = int(np.argmax(errors)) if is_rounding else worst
            slip = _slip(benchmark, answer, draw, result.outputs, worst, errors[worst], is_rounding)
            raise WrongKernel(
                f"off the reference by {errors[worst]:.1e} at N = {answer.size}{_when(result)}, "
                f"where {allowed:g} is allowed{slip}"
            )
    return largest


def _when(result: Result) -> str:
    if result.call > result.draw:
        return f", in call {result.call + 1} and on inputs for which it had been right"
    return f", on draw {result.draw + 1} of its inputs" if result.draw else ""


def _errors(
    benchmark: Benchmark, answer: Answer, outputs: Outputs, expected: Outputs, least: Sequence[float]
) -> list[float]:
    """Return the error of each part, or the one number of the benchmark's own measure."""
    if benchmark.error:
        given = [
            each[0].copy() if len(each) == 1 else tuple(part.copy() for part in each) for each in (outputs, expected)
        ]
        error = attempt(benchmark, answer.size, "error", *given)
        error = error.item() if isinstance(error, np.ndarray) and error.size == 1 else error
        if isinstance(error, bool) or not isinstance(error, numbers.Real) or error < 0:
            cause = f"the function `error` of {benchmark.name} must return one number of 0 or more, got {error!r:.60}"
            raise Failure("error", cause, UNVERIFIED)
        return [math.inf if math.isnan(error) else float(error)]
    pairs = zip(parts_of(outputs, answer.is_list), parts_of(expected, answer.is_list), strict=True)
    return [relative_error(*pair, least[part] if part < len(least) else 0.0) for part, pair in enumerate(pairs)]


def _rounding(benchmark: Benchmark, answer: Answer, draw: Draw, least: Sequence[float]) -> list[float]:
    """Return how far each part of the reference's result moves if its floating-point arguments are rounded anew."""
    rng, moves = np.random.default_rng(0), [_errors(benchmark, answer, draw.expected, draw.expected, least)]
    for _ in range(ROUNDING_TRIES):
        # The reference may refuse such arguments.
        with suppress(Failure, WrongKernel):
            arguments = [_rounded(each, rng) for each in (*answer.fixed.open(), *draw.inputs.open())]
            outputs = reference_outputs(benchmark, answer.size, arguments)
            outputs = answer.outputs(outputs if len(outputs) > 1 else outputs[0], draw.expected)
            moves.append(_errors(benchmark, answer, outputs, draw.expected, least))
    parts = [np.zeros(0)] if benchmark.error else parts_of(draw.expected, answer.is_list)
    # Whole numbers are never excused, nor is a NaN.
    return [
        0.0 if part.dtype.kind in WHOLE else max(filter(math.isfinite, each), default=0.0)
        for part, each in zip(parts, zip(*moves, strict=True), strict=True)
    ]


def _rounded(value: Any, rng: np.random.Generator) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_rounded(each, rng) for each in value)
    if isinstance(value, float | complex):
        return value * (1 + rng.uniform(-2, 2) * math.ulp(1.0))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fc":
        return value + value * (rng.uniform(-2, 2, value.shape) * np.finfo(value.dtype).eps).astype(value.real.dtype)
    # A sparse matrix keeps its numbers there.
    if hasattr(value, "nnz") and isinstance(getattr(value, "data", None), np.ndarray):
        value.data = _rounded(value.data, rng)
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
