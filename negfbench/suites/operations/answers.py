"""A benchmark's inputs at one size, with what its reference makes of them."""

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...display import counted
from ...errors import WrongKernel, describe
from ...harness.checkouts import Checkout
from ...harness.conditions import Conditions
from ...harness.failure import Failure
from ...harness.forecast import Cost, Forecast
from ...harness.launching import Interpreter
from ...harness.proof import vouch_for
from ...harness.sending import dumps
from ...harness.worker import Worker
from ...model.validation import Array
from ...registry.benchmark import Benchmark
from ...results.cells import UNVERIFIED

NUMERIC = "biufc"
# One for timed calls to alternate with, and the rest to be kept back from them.
FURTHER_DRAWS = 3
LONGEST_AT_HOME = 600.0


@dataclass(frozen=True, kw_only=True)
class Answer:
    size: int
    fixed: tuple[Any, ...]
    inputs: tuple[Any, ...]
    further_inputs: list[tuple[Any, ...]]
    """Further draws of the same shapes, with no known answer."""
    expected: tuple[Array, ...]
    """Each of the outputs."""
    seconds: float
    """That the reference took."""

    def outputs(self, result: Any) -> list[Array]:
        """A kernel's result as arrays. Raises WrongKernel unless they have the shapes of the expected ones."""
        if result is None:
            raise WrongKernel("it returns None; return the result, as the reference does")
        is_several = isinstance(result, tuple | list)
        if is_several and len(self.expected) == 1:
            is_several = _as_array(result).shape != self.expected[0].shape
        outputs = [_as_array(each) for each in (result if is_several else [result])]
        if len(outputs) != len(self.expected):
            raise WrongKernel(f"it returns {counted(len(outputs), 'array')}, and the reference {len(self.expected)}")
        for found, expected in zip(outputs, self.expected, strict=True):
            if found.dtype.kind not in NUMERIC:
                raise WrongKernel(f"it returns a {type(result).__name__}, which is no array of numbers")
            if found.shape != expected.shape:
                raise WrongKernel(f"it returns the shape {found.shape}, and the reference {expected.shape}")
        return outputs

    def error(self, result: Any) -> float:
        return largest_error(self.outputs(result), self.expected)

    def is_intact(self, fixed: Sequence[Any], inputs: Sequence[Any]) -> bool:
        """Whether copies of its arguments still hold what they were given."""
        return _is_same([*fixed, *inputs], [*self.fixed, *self.inputs])


def _as_array(value: Any) -> Array:
    """Of objects, if it is ragged."""
    try:
        return np.asarray(value)
    except ValueError:
        return np.empty(0, object)


def largest_error(outputs: Sequence[Array], expected: Sequence[Array]) -> float:
    """Each output is held to its own scale, so a large one hides no small one. One of zeros has the scale 1."""
    errors = [0.0]
    for found, right in zip(outputs, expected, strict=True):
        if not np.isfinite(found).all():
            return math.inf
        if right.size:
            # Whole numbers may wrap around, and truth values cannot be subtracted.
            right = right.astype(np.result_type(right, float))
            errors.append(float(np.abs(found - right).max() / (np.abs(right).max() or 1.0)))
    return max(errors)


def _form(argument: Any) -> tuple[Any, ...]:
    return type(argument), getattr(argument, "shape", None), getattr(argument, "dtype", None)


def _is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(theirs, np.ndarray) and theirs.dtype.kind in NUMERIC:
        return np.array_equal(ours, theirs, equal_nan=True)
    if isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_is_same(ours[key], theirs[key]) for key in theirs)
    if isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(map(_is_same, ours, theirs))
    return True


def work_out(
    benchmark: Benchmark, size: int, seed: int = 0, fixed: tuple[Any, ...] | None = None, further: int = 0
) -> Answer:
    """With `fixed`, only the inputs are drawn anew. Raises Failure if the benchmark gives no answer."""
    if isinstance(benchmark.reference, _AtHome):
        answer: Answer = benchmark.reference.call(work_out, size, seed, fixed, further)
        return answer

    def fault(part: str, what: str) -> Failure:
        return Failure("error", f"the {part} of {benchmark.name} {what} at N = {size}", UNVERIFIED)

    def attempt(part: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, ...]:
        try:
            result = function(*arguments)
        except MemoryError:
            raise Failure("skipped", f"the {part} of {benchmark.name} lacks memory at N = {size}", UNVERIFIED) from None
        except (Exception, SystemExit) as error:
            raise fault(part, f"raises {describe(error)}") from None
        if result is None:
            raise fault(part, "returns None")
        is_several = isinstance(result, tuple | list)
        if isinstance(result, list) and function is benchmark.reference:
            # Arrays of one shape are a stack.
            is_several = _as_array(result).dtype == object
        return tuple(result) if is_several else (result,)

    rng = np.random.default_rng([seed, size])
    if fixed is None:
        fixed = attempt("function `fixed`", benchmark.fixed, size, rng) if benchmark.fixed else ()
    inputs = deepcopy(attempt("function `inputs`", benchmark.inputs, size, rng))
    draws = (deepcopy(attempt("function `inputs`", benchmark.inputs, size, rng)) for _ in range(further))
    others = [each for each in draws if list(map(_form, each)) == list(map(_form, inputs))]
    # The reference may work in place, or keep its result in a buffer.
    copies, start = deepcopy((*fixed, *inputs)), time.perf_counter()
    result = attempt("reference", benchmark.reference, *copies)
    seconds = time.perf_counter() - start
    expected = tuple(_as_array(each).copy("K") for each in result)
    if not any(each.size for each in expected) or any(each.dtype.kind not in NUMERIC for each in expected):
        raise fault("reference", "gives no array of numbers, nor a tuple of them,")
    if not all(np.isfinite(each).all() for each in expected):
        raise fault("reference", "gives NaN or infinity")
    return Answer(size=size, fixed=fixed, inputs=inputs, further_inputs=others, expected=expected, seconds=seconds)


def kept_at_home(benchmark: Benchmark, home: Interpreter) -> Benchmark:
    """Return a stand-in for use in another checkout, where today's benchmark could not be loaded."""
    at_home = _AtHome(dumps(benchmark), home)
    return replace(benchmark, inputs=at_home, reference=at_home, fixed=None, flops=None)


@dataclass(frozen=True)
class _AtHome:
    """It is called as the reference is."""

    benchmark: bytes
    home: Interpreter

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(benchmark, *arguments)`. The check that asks has the limits of time and memory."""
        if self.benchmark not in _workers_at_home:
            _workers_at_home[self.benchmark] = Worker(
                timeout=LONGEST_AT_HOME, memory_limit=math.inf, interpreter=self.home
            )
        return _workers_at_home[self.benchmark].call(_with_benchmark, function, self.benchmark, arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self.call(_reference, *arguments)


_workers_at_home: dict[bytes, Worker] = {}


def _with_benchmark(function: Callable[..., Any], benchmark: bytes, arguments: Sequence[Any]) -> Any:
    return function(pickle.loads(benchmark), *arguments)


def _reference(benchmark: Benchmark, *arguments: Any) -> Any:
    return benchmark.reference(*arguments)


def too_slow(benchmark: Benchmark, size: int) -> str:
    return f"the reference of {benchmark.name} is too slow at N = {size}"


def cost_at(benchmark: str, size: int) -> Cost:
    """Nothing is known of how it grows, so that is taken from the smaller sizes."""
    return Cost(benchmark, size, ())


class Answers:
    """Each size's answer, worked out once and in a worker, since a reference may crash or hang too."""

    def __init__(
        self, benchmark: Benchmark, seed: int, conditions: Conditions, checkout: Checkout | None = None
    ) -> None:
        self.benchmark, self.seed, self.checkout = benchmark, seed, checkout
        self.worker = conditions.worker(checkout)
        self.limit = min(conditions.run_limit, conditions.timeout)
        self._forecast = Forecast()
        self._known: dict[int, Answer | Failure] = {}
        self._timed_out_at = math.inf

    def at(self, size: int) -> Answer:
        """Raises Failure if there is none."""
        # The smaller sizes come first, to forecast this one.
        for each in [*(smaller for smaller in self.benchmark.sizes if smaller < size), size]:
            if each not in self._known:
                self._known[each] = self._work_out(each)
        if isinstance(answer := self._known[size], Failure):
            raise answer
        return answer

    def below(self, size: int) -> Iterator[Answer]:
        for each in self.benchmark.sizes:
            if each < size and isinstance(answer := self._known.get(each), Answer):
                yield answer

    def _work_out(self, size: int) -> Answer | Failure:
        cost, slow = cost_at(self.benchmark.name, size), too_slow(self.benchmark, size)
        if size > self._timed_out_at:
            return Failure("skipped", f"{slow}, as it was at {self._timed_out_at}", UNVERIFIED)
        if (seconds := self._forecast.seconds(cost)) > self.limit:
            return Failure(
                "skipped", f"{slow}: about {seconds:.2g} s, where {self.limit:.2g} s are allowed", UNVERIFIED
            )
        try:
            answer: Answer = self.worker.call(work_out, self.benchmark, size, self.seed, None, FURTHER_DRAWS)
        except Failure as failure:
            if failure.reason == UNVERIFIED:
                return failure
            if failure.status == "timeout":
                self._timed_out_at = size
                return Failure("skipped", f"{slow}: it {failure}", UNVERIFIED)
            status = "skipped" if failure.status == "memory" else failure.status
            return Failure(status, f"the reference of {self.benchmark.name} at N = {size}: {failure}", UNVERIFIED)
        if self.checkout:
            vouch_for(self.checkout, self.worker.loaded_files())
        self._forecast.note(cost, answer.seconds)
        return answer
