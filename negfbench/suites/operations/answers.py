"""A benchmark's inputs at one size, with what its reference makes of them."""

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...display import counted
from ...errors import WrongKernel, describe
from ...harness.candidates.checkouts import Checkout
from ...harness.candidates.proof import vouch_for
from ...harness.results.cells import UNVERIFIED
from ...harness.timing.conditions import Conditions
from ...harness.timing.runner import Cost, Forecast
from ...harness.workers.launching import Interpreter
from ...harness.workers.messages import Failure, Parcel, dumps
from ...harness.workers.worker import Worker
from ...registry.record import Benchmark
from .comparing import MOST_OUTPUTS, NUMERIC, Outputs, as_array, largest_error

# What the draws with a known answer may cost at one size, beyond the first.
REFERENCE_SECONDS, MOST_KNOWN_BYTES = 1.0, 2**26
# So many do for a bundled kernel, which the project's tests have seen.
FEW_DRAWS = 4
# Judging an estimate takes a hundred calls for each draw.
DRAWS_OF_AN_ESTIMATE = 10
# The first call of a reference may import or compile, so a longer one than this is made again.
DOUBTED_SECONDS, LONGEST_REPEATED_SECONDS = 1e-3, 5.0
LONGEST_AT_HOME = 600.0
# The streams of random numbers, beside that of the first draw.
KNOWN, TIMED = 1, 2

Value = TypeVar("Value")


class Draw(NamedTuple):
    """One set of a benchmark's inputs, with each output of the reference."""

    inputs: Parcel
    expected: Outputs


@dataclass(frozen=True, kw_only=True)
class Answer:
    """The fixed arguments at one size, and the first draw."""

    size: int
    seed: int
    fixed: Parcel
    first: Draw
    input_count: int
    is_list: bool
    """Whether the reference returns a short list, which is one output with a scale for each item."""
    has_own_measure: bool
    seconds: float
    """The time that the reference took."""

    @property
    def expected(self) -> Outputs:
        return self.first.expected

    def inputs(self) -> Any:
        return self.first.inputs.open()

    def outputs(self, result: Any, expected: Outputs | None = None) -> Outputs:
        """Return a kernel's result as arrays. Raises WrongKernel unless they have the shapes of the expected ones."""
        expected = expected or self.expected
        if result is None:
            raise WrongKernel("it returns None; return the result, as the reference does")
        is_several = isinstance(result, tuple | list)
        if is_several and len(expected) == 1:
            is_several = (
                as_array(result).shape != expected[0].shape and len(result) <= MOST_OUTPUTS and not self.has_own_measure
            )
        outputs = tuple(as_array(each) for each in (result if is_several else [result]))
        if len(outputs) != len(expected):
            raise WrongKernel(f"it returns {counted(len(outputs), 'array')}, and the reference {len(expected)}")
        for found, right in zip(outputs, expected, strict=True):
            if found.dtype.kind not in NUMERIC:
                raise WrongKernel(f"it returns a {type(result).__name__}, which is no array of numbers")
            if found.shape != right.shape and not self.has_own_measure:
                raise WrongKernel(f"it returns the shape {found.shape}, and the reference {right.shape}")
        return outputs

    def distance(self, outputs: Outputs, others: Outputs) -> float:
        """Return the usual error, which needs none of the benchmark's functions."""
        if [each.shape for each in outputs] != [each.shape for each in others]:
            return math.inf
        return largest_error(outputs, others, self.is_list)


def attempt(benchmark: Benchmark, size: int, part: str, *arguments: Any) -> Any:
    """Call the benchmark's function of this name. Raises Failure, which blames no kernel, if it gives nothing."""
    words = part if part == "reference" else f"function `{part}`"
    try:
        result = getattr(benchmark, part)(*arguments)
    except MemoryError:
        raise Failure("skipped", f"the {words} of {benchmark.name} lacks memory at N = {size}", UNVERIFIED) from None
    except (Exception, SystemExit) as error:
        raise _fault(benchmark, size, words, f"raises {describe(error)}") from None
    if result is None:
        raise _fault(benchmark, size, words, "returns None")
    return result


def _fault(benchmark: Benchmark, size: int, part: str, what: str) -> Failure:
    return Failure("error", f"the {part} of {benchmark.name} {what} at N = {size}", UNVERIFIED)


def _drawn(benchmark: Benchmark, size: int, part: str, rng: np.random.Generator) -> tuple[Any, ...]:
    result = attempt(benchmark, size, part, size, rng)
    return tuple(result) if isinstance(result, tuple | list) else (result,)


def reference_outputs(benchmark: Benchmark, size: int, arguments: Sequence[Any]) -> Outputs:
    return _as_outputs(benchmark, size, attempt(benchmark, size, "reference", *arguments))


def _as_outputs(benchmark: Benchmark, size: int, result: Any) -> Outputs:
    is_several = isinstance(result, tuple)
    if isinstance(result, list):
        # Arrays of one shape are a stack, unless that would turn whole numbers into floats.
        kinds = {as_array(each).dtype.kind in "fc" for each in result} if len(result) <= MOST_OUTPUTS else set()
        is_several = as_array(result).dtype == object or len(kinds) > 1
    # The reference may keep its result in a buffer.
    outputs = tuple(as_array(each).copy("K") for each in (result if is_several else [result]))
    if any(each.dtype.kind not in NUMERIC for each in outputs):
        raise _fault(benchmark, size, "reference", "gives no array of numbers, nor a tuple of them,")
    return outputs


def _is_finite(outputs: Outputs) -> bool:
    return all(np.isfinite(np.ma.filled(each, 0)).all() for each in outputs)


def work_out(benchmark: Benchmark, size: int, seed: int = 0, fixed: Parcel | None = None) -> Answer:
    """Draw arguments, or only inputs if `fixed` is given, and return the reference's answer or raise Failure."""
    rng = np.random.default_rng([seed, size])
    fixed = fixed or Parcel.of(_drawn(benchmark, size, "fixed", rng) if benchmark.fixed else ())
    inputs = Parcel.of(drawn := _drawn(benchmark, size, "inputs", rng))
    seconds: list[float] = []
    while not seconds or (len(seconds) == 1 and DOUBTED_SECONDS < seconds[0] < LONGEST_REPEATED_SECONDS):
        # The reference may work in place.
        arguments, start = (*fixed.open(), *inputs.open()), time.perf_counter()
        result = attempt(benchmark, size, "reference", *arguments)
        seconds.append(time.perf_counter() - start)
    expected = _as_outputs(benchmark, size, result)
    if not _is_finite(expected):
        raise _fault(benchmark, size, "reference", "gives NaN or infinity")
    return Answer(
        size=size,
        seed=seed,
        fixed=fixed,
        first=Draw(inputs, expected),
        input_count=len(drawn),
        is_list=isinstance(result, list) and len(result) <= MOST_OUTPUTS and len(expected) == 1,
        has_own_measure=benchmark.error is not None,
        seconds=min(seconds),
    )


def known_draws(benchmark: Benchmark, answer: Answer, most: int, seconds: float) -> list[Draw]:
    """Return the first draw, and as many further ones as the reference affords within these limits."""
    rng, deadline = np.random.default_rng([answer.seed, answer.size, KNOWN]), time.monotonic() + seconds
    draws, held = [answer.first], 0
    for count in range(1, most):
        is_late = time.monotonic() + answer.seconds > deadline and (count > 1 or answer.seconds > 2 * seconds)
        if is_late or held > MOST_KNOWN_BYTES:
            break
        inputs = Parcel.of(_drawn(benchmark, answer.size, "inputs", rng))
        try:
            expected = reference_outputs(benchmark, answer.size, (*answer.fixed.open(), *inputs.open()))
        except Failure as failure:
            raise Failure(failure.status, f"{failure}, on draw {count + 1} of its inputs", UNVERIFIED) from None
        draws.append(Draw(inputs, expected))
        held += inputs.nbytes + sum(each.nbytes for each in expected)
    if not any(each.size for draw in draws for each in draw.expected):
        raise _fault(benchmark, answer.size, "reference", "gives only empty arrays")
    return draws


def new_inputs(benchmark: Benchmark, size: int, seed: int, number: int, count: int) -> list[Parcel]:
    """Return draws for timed calls. Each `number` gives others."""
    rng = np.random.default_rng([seed, size, TIMED, number])
    return [Parcel.of(_drawn(benchmark, size, "inputs", rng)) for _ in range(count)]


def at_home(benchmark: Benchmark, function: Callable[..., Value], *arguments: Any) -> Value:
    """Return `function(benchmark, *arguments)`, from a process in which the benchmark's functions can run."""
    if not isinstance(away := benchmark.reference, _Away):
        return function(benchmark, *arguments)
    if away.benchmark not in _workers_at_home:
        # The check that asks has the limits of time and memory.
        _workers_at_home[away.benchmark] = Worker(timeout=LONGEST_AT_HOME, memory_limit=math.inf, interpreter=away.home)
    result: Value = _workers_at_home[away.benchmark].call(_with_benchmark, function, away.benchmark, arguments)
    return result


def kept_at_home(benchmark: Benchmark, home: Interpreter) -> Benchmark:
    """Return a stand-in for use in another checkout, where today's benchmark could not be loaded."""
    away = _Away(dumps(benchmark), home)
    return replace(benchmark, inputs=away, reference=away, fixed=None, flops=None, error=None)


@dataclass(frozen=True)
class _Away:
    benchmark: bytes
    home: Interpreter

    def __call__(self, *_: Any) -> Any:
        raise TypeError("a benchmark of another checkout is reached only through `at_home`")


_workers_at_home: dict[bytes, Worker] = {}


def _with_benchmark(function: Callable[..., Any], benchmark: bytes, arguments: Sequence[Any]) -> Any:
    return function(pickle.loads(benchmark), *arguments)


def too_slow(benchmark: Benchmark, size: int) -> str:
    return f"the reference of {benchmark.name} is too slow at N = {size}"


def cost_at(benchmark: str, size: int) -> Cost:
    """Return a cost with no law of growth. None is known, so it is taken from the smaller sizes."""
    return Cost(benchmark, size, ())


class Answers:
    """Each size's answer, worked out once and in a worker, since a reference may crash or hang too."""

    def __init__(
        self, benchmark: Benchmark, seed: int, conditions: Conditions, checkout: Checkout | None = None
    ) -> None:
        self.benchmark, self.seed, self.checkout = benchmark, seed, checkout
        self.worker = conditions.lasting_worker(checkout)
        self.limit = min(conditions.run_limit, conditions.timeout)
        self._forecast = Forecast()
        self._known: dict[int, Answer | Failure] = {}
        self._timed_out_at = math.inf
        self._draws: tuple[object, list[Draw]] = None, []

    def at(self, size: int) -> Answer:
        """Return the answer at this size, or raise Failure if there is none."""
        # The smaller sizes come first, to forecast this one.
        for each in [*(smaller for smaller in self.benchmark.sizes if smaller < size), size]:
            if each not in self._known:
                self._known[each] = self._work_out(each)
        if isinstance(answer := self._known[size], Failure):
            raise answer
        return answer

    def ask(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """Return `function(benchmark, *arguments)` from the worker. Only a verdict of it can blame a kernel."""
        try:
            result: Value = self.worker.call(function, self.benchmark, *arguments)
        except Failure as failure:
            if failure.reason == UNVERIFIED or failure.status == "wrong":
                raise
            status = "skipped" if failure.status in ("memory", "timeout") else failure.status
            raise Failure(
                status, f"the benchmark {self.benchmark.name}, on a further draw: {failure}", UNVERIFIED
            ) from None
        return result

    def known_draws(self, size: int, most: int) -> list[Draw]:
        """Return draws with known answers. Only the last are kept, since the kernels of one size ask in a row."""
        if self._draws[0] != (size, most):
            seconds = min(REFERENCE_SECONDS, self.worker.timeout / 8)
            self._draws = (size, most), self.ask(known_draws, self.at(size), most, seconds)
        return self._draws[1]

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
            answer: Answer = self.worker.call(work_out, self.benchmark, size, self.seed)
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
