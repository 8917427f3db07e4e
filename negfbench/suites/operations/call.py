"""A call of a kernel of a user's benchmark, and how it is verified."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, permutations
from typing import Any

import numpy as np

from ...checks.for_estimates import FEW, MANY, SEEDS, unbiased
from ...errors import Unsupported, WrongKernel
from ...harness.candidates import Candidate, timed_package
from ...harness.checking import require
from ...harness.failure import Failure
from ...harness.forecast import Cost
from ...harness.kernel_stopwatch import LONGEST_WATCHED_SECONDS, KernelStopwatch, Prepared
from ...harness.memory import size_of
from ...harness.python_files import unwrapped
from ...model.validation import Array
from ...registry.in_process import for_any_arguments
from ...registry.options import parsed_options
from ...results.cells import UNVERIFIED
from .answers import Answer, cost_at

SPOILT_BLOCKS = 8
# Caches and branch prediction make a second call on the same inputs quicker, but not by this much.
REMEMBERING, SHORTEST_GAP_SECONDS = 3, 2e-5

# It goes on from one stopwatch to the next, as a kernel's memory may.
_roundings = count(1)


def allowed_error(kernel: Any, tolerance: float) -> float:
    """The benchmark's, unless the kernel states its own."""
    return float(kernel.tolerance) if kernel.approximate else tolerance


def made_for(kernel: Any, fixed: Sequence[Any], answer: Answer) -> Callable[..., Any]:
    """The function that the kernel's factory makes."""
    function = for_any_arguments(unwrapped(kernel.factory))(*fixed, **kernel.options)
    if not callable(function):
        raise WrongKernel(f"its factory returns a {type(function).__name__}, not the function of the inputs")
    if getattr(function, "is_native", False):
        function.expect(answer.size, len(answer.inputs), answer.expected)
    made: Callable[..., Any] = function
    return made


@contextmanager
def naming_a_refusal(kernel: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # The class may be another revision's.
        if getattr(error, "negfbench_status", None) == "skipped":
            raise Unsupported(f"{kernel.name} declines: {error}") from None
        raise


def outputs_of(kernel: Any, answer: Answer) -> list[Array]:
    """From a factory and a call of their own."""
    fixed, inputs = deepcopy((answer.fixed, answer.inputs))
    # Memory that the reference has just freed would hand the right values to a kernel that sets none.
    spoilt = [np.full(each.nbytes, 0xFF, np.uint8) for each in answer.expected for _ in range(SPOILT_BLOCKS)]
    del spoilt
    with naming_a_refusal(kernel):
        outputs = answer.outputs(made_for(kernel, fixed, answer)(*inputs))
    require(answer.is_intact(fixed, inputs), "it changed its arguments; work on a copy")
    return outputs


def unbiased_in_each_output(kernel: Any, answer: Answer) -> str:
    estimates: dict[tuple[int, int], list[Array]] = {}

    def estimate(index: int, seeded: Any) -> Array:
        if (key := (seeded.options["samples"], seeded.options["seed"])) not in estimates:
            estimates[key] = deepcopy(outputs_of(seeded, answer))
        return estimates[key][index]

    verdicts = [
        unbiased(kernel, partial(estimate, index), exact, may_be_few=True)
        for index, exact in enumerate(answer.expected)
    ]
    return "; ".join(verdicts)


@dataclass(frozen=True)
class OperationCall:
    benchmark: str
    tolerance: float
    answer: Answer
    smaller: Sequence[Answer] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs no trials."""
        return OperationCall, (self.benchmark, self.tolerance, self.answer)

    @property
    def cost(self) -> Cost:
        return cost_at(self.benchmark, self.answer.size)

    def trials(self) -> Iterator["OperationCall"]:
        """Only the benchmark's own sizes are known to be valid. The smallest warms up on itself."""
        return (OperationCall(self.benchmark, self.tolerance, each) for each in self.smaller or [self.answer])

    def stopwatch(self, candidate: Candidate) -> "OperationStopwatch":
        kernel = self._kernel(candidate)
        with naming_a_refusal(kernel):
            return OperationStopwatch(candidate.label, kernel, self)

    def judge_estimates(self, limit: float, candidate: Candidate) -> None:
        """No single result shows a stochastic kernel to be right. `limit` is in seconds."""
        kernel = self._kernel(candidate)
        try:
            # The first call may compile.
            for _ in range(2):
                start = time.perf_counter()
                outputs_of(replace(kernel, options={**kernel.options, "samples": FEW}), self.answer)
            if (seconds := (time.perf_counter() - start) * SEEDS * (1 + MANY / FEW)) > limit:
                cause = (
                    f"judging {kernel.name} at N = {self.answer.size} would take about {seconds:.2g} s; raise --timeout"
                )
                raise Failure("skipped", cause, UNVERIFIED)
            unbiased_in_each_output(kernel, self.answer)
        except AssertionError as error:
            raise Failure("wrong", str(error)) from None

    def _kernel(self, candidate: Candidate) -> Any:
        """Its record with its options: as it was sent, or from the package that is being timed."""
        if candidate.record:
            return candidate.record
        nb, installed = timed_package(), dict[str, Any]()
        # An older revision may have no such benchmark, or none at all.
        with suppress(nb.InputError):
            installed = nb.kernels(self.benchmark) if hasattr(nb, "benchmarks") else {}
        kernel = candidate.find(installed)
        assignments = [f"{key}={value}" for key, value in candidate.options.items()]
        return replace(kernel, options={**kernel.options, **parsed_options(kernel.name, assignments, kernel.options)})


class OperationStopwatch(KernelStopwatch):
    """Timed calls get inputs whose answer is not known, so calls before and after them are verified."""

    def __init__(self, label: str, kernel: Any, call: OperationCall) -> None:
        self.kernel, self.answer, self.tolerance = kernel, call.answer, call.tolerance
        self.fixed, self.inputs = deepcopy(call.answer.fixed), list(deepcopy(call.answer.inputs))
        second, *self._kept_back = deepcopy(call.answer.further_inputs or [call.answer.inputs])
        self._draws, self._count = (second, deepcopy(call.answer.inputs)), count()
        self._free = [[_free_part(*pair) for pair in zip(*draws, strict=True)] for draws in permutations(self._draws)]
        super().__init__(label, size_of(call.answer.expected))

    def refresh(self) -> None:
        """Two draws take turns, and each time their free numbers are made smaller by a further rounding error."""
        roundings, draw = next(_roundings), next(self._count) % 2
        self._fill(self._draws[draw])
        for buffer, free in zip(self.inputs, self._free[draw], strict=True):
            if free is not None:
                epsilon = float(np.finfo(free.dtype).eps)
                buffer -= roundings * epsilon % math.sqrt(epsilon) * free

    def calibrate(self, forecast: float = 0.0) -> float:
        """A loop covers both draws, of which one may be the cheaper."""
        seconds = super().calibrate(forecast)
        if seconds < LONGEST_WATCHED_SECONDS:
            self.repeats += self.repeats % 2
        return seconds

    def finish(self) -> dict[str, Any]:
        """Whole numbers and objects come again, and a cache may overlook the last digits. New draws show both."""
        if self._kept_back and self.seconds < LONGEST_WATCHED_SECONDS and all(map(self._remembers, self._kept_back)):
            raise Failure("error", "it is far quicker on inputs that it has seen, so it remembers its results")
        return super().finish()

    def _remembers(self, draw: Sequence[Any]) -> bool:
        seconds = []
        # The first call only warms the caches.
        for values in (self._draws[1], draw, draw):
            self._fill(values)
            start = time.perf_counter()
            self.call()
            seconds.append(time.perf_counter() - start)
        return seconds[1] > REMEMBERING * max(seconds[2], self.seconds) + SHORTEST_GAP_SECONDS

    def _fill(self, values: Sequence[Any]) -> None:
        for index, (buffer, value) in enumerate(zip(self.inputs, values, strict=True)):
            if type(buffer) is np.ndarray:
                buffer[...] = value
            else:
                self.inputs[index] = value

    def prepare(self) -> Prepared:
        function: Any = made_for(self.kernel, self.fixed, self.answer)
        if is_native := getattr(function, "is_native", False):
            self.inputs[:] = function.arranged(self.inputs)
        allowed = allowed_error(self.kernel, self.tolerance)
        return Prepared(
            call=partial(_computed, function, self.inputs),
            tolerance=allowed,
            approximate=allowed > self.tolerance,
            options=self.kernel.options,
            note=getattr(function, "note", ""),
            is_native=is_native,
        )

    def error_of_result(self) -> float:
        self._fill(self._draws[1])
        error = self.answer.error(self.call())
        if not self.answer.is_intact(self.fixed, self.inputs):
            raise Failure("wrong", "it changed its arguments; work on a copy")
        return error

    def flops(self) -> float | None:
        return float(self.kernel.flops(self.answer.size)) if self.kernel.flops else None


def _free_part(argument: Any, other_draw: Any) -> Array | None:
    """Zero for the entries that both draws share or that are whole numbers, such as a grid or occupations."""
    if type(argument) is not np.ndarray or argument.dtype.kind not in "fc":
        return None
    is_free = (argument != other_draw) & (argument != argument.round()) & np.isfinite(argument)
    return np.where(is_free, argument, 0).astype(argument.dtype) if is_free.any() else None


def _computed(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """As NumPy's arrays, so that a library that computes lazily does its work on the clock."""
    result = function(*inputs)
    if isinstance(result, np.ndarray) or result is None:
        return result
    if isinstance(result, tuple | list):
        return tuple(map(np.asarray, result))
    return np.asarray(result)
