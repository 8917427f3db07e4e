"""A call of a kernel of a user's benchmark, and how it is verified."""

import gc
import numbers
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from statistics import fmean
from typing import Any

import numpy as np

from ...errors import Unsupported, WrongKernel
from ...harness.candidates.checking import require
from ...harness.candidates.finding import Candidate, timed_package
from ...harness.candidates.python_files import unwrapped
from ...harness.results.cells import UNVERIFIED
from ...harness.timing.runner import Cost
from ...harness.timing.stopwatch import TWO_LOOPS_BELOW_SECONDS, KernelStopwatch, Prepared, Sample, read_both
from ...harness.timing.yardstick import seconds_waited
from ...harness.workers.allocator import size_of
from ...harness.workers.messages import Failure, Parcel
from ...host.devices import CPU, readable
from ...model.validation import Array
from ...physics.checks.estimates import FEW, MANY, SEEDS, unbiased
from ...registry.in_process import for_any_arguments
from ...registry.on_device import OnDevice
from ...registry.options import parsed_options
from .answers import Answer, Draw, cost_at
from .comparing import MOST_OUTPUTS, Outputs, changed_argument
from .judging import Result

SPOILT_BLOCKS = 8
# Inputs are unpacked this far ahead, so that they are in the cache, as a user's new ones would be.
AHEAD_BYTES = 2**17
# A turn that was planned from a far quicker call, as on inputs that the kernel remembered, ends after this.
LONGEST_TURN_SECONDS = 0.25
SHORT_CALL_SECONDS = 2e-4
FURTHER_WARMING_SHARE = 0.25
ESTIMATING_SECONDS = 5.0
MOST_SENT_BYTES = 2**27


def allowed_error(kernel: Any, tolerance: float) -> float:
    """Return the benchmark's tolerance, unless the kernel is approximate and so states its own."""
    return float(kernel.tolerance) if kernel.approximate else tolerance


class Watched(OnDevice):
    """A kernel on a device, whose arguments are compared there, since its own are only copies of NumPy's."""

    def __init__(self, kernel: Any, factory: Callable[..., Any], fixed: Sequence[Any]) -> None:
        super().__init__(kernel, factory, fixed)
        self._fixed, self._moved_fixed = fixed, getattr(self.function, "moved_fixed", fixed)

    def __call__(self, *inputs: Any) -> Any:
        result = self.device.fetch(self.run(*(moved := self.put(inputs))))
        # A plain function has its fixed arguments there too. They may be large, and so are compared once.
        fixed, self._moved_fixed = self._moved_fixed, self._fixed
        _require_intact(self.device.fetch([*fixed, *moved]), [*self._fixed, *inputs])
        return result


def made_for(kernel: Any, fixed: Sequence[Any], answer: Answer) -> Callable[..., Any]:
    """Return the function that the kernel's factory makes of the fixed arguments."""
    factory = for_any_arguments(unwrapped(kernel.factory))
    # The record may be of a revision that has no `arrays`.
    function: Any
    function = Watched(kernel, factory, fixed) if getattr(kernel, "arrays", None) else factory(*fixed, **kernel.options)
    if not callable(function):
        raise WrongKernel(f"its factory returns a {type(function).__name__}, not the function of the inputs")
    if getattr(function, "is_native", False):
        function.expect(answer.size, answer.input_count, answer.expected)
    made: Callable[..., Any] = function
    return made


@contextmanager
def naming_a_refusal(kernel: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # The class may be another revision's.
        if getattr(error, "negfbench_status", None) == "skipped" and not hasattr(error, "negfbench_reason"):
            raise Unsupported(f"{kernel.name} declines: {error}") from None
        raise


def outputs_of(kernel: Any, answer: Answer) -> Outputs:
    """Return the outputs of a freshly made kernel on the first draw. Raise WrongKernel if it changes an argument."""
    fixed, inputs = answer.fixed.open(), answer.inputs()
    # Memory that the reference has just freed would hand the right values to a kernel that sets none.
    spoilt = [np.full(each.nbytes, 0xFF, np.uint8) for each in answer.expected for _ in range(SPOILT_BLOCKS)]
    del spoilt
    with naming_a_refusal(kernel):
        outputs = answer.outputs(made_for(kernel, fixed, answer)(*inputs))
    _require_intact([*fixed, *inputs], [*answer.fixed.open(), *answer.inputs()])
    return outputs


def _require_intact(arguments: Sequence[Any], originals: Sequence[Any]) -> None:
    if change := changed_argument(arguments, originals):
        raise WrongKernel(change)


class ResultRecorder:
    """A recorder that calls a kernel on the known draws, round and round, and keeps the results that are new."""

    def __init__(
        self, function: Any, fixed: Sequence[Any], answer: Answer, draws: Sequence[Draw], allowed: float
    ) -> None:
        self.function, self.fixed, self.answer, self.draws, self.allowed = function, fixed, answer, draws, allowed
        if answer.has_own_measure:
            # Only that measure can tell whether a difference matters.
            self.allowed = 0.0
        self._calls, self._first = count(), dict[int, Outputs]()
        shapes = {tuple((each.shape, each.dtype) for each in draw.expected) for draw in draws}
        if getattr(function, "is_native", False) and len(shapes) > 1:
            raise Unsupported(
                "a compiled kernel needs outputs that have one shape and type for all draws of the inputs"
            )

    def results(self, calls: int) -> list[Result]:
        """Make further calls. Return each draw's first result, and later ones that differ from it."""
        found, sent = [], 0
        for call in islice(self._calls, calls):
            number = call % len(self.draws)
            draw, inputs = self.draws[number], self.draws[number].inputs.open()
            outputs = self.answer.outputs(self.function(*inputs), draw.expected)
            if call == number:
                # The fixed arguments stand in their places unseen, since they are compared once, below.
                blank = [None] * len(self.fixed)
                _require_intact([*blank, *inputs], [*blank, *draw.inputs.open()])
            elif self.answer.distance(outputs, self._first[number]) <= self.allowed or sent > MOST_SENT_BYTES:
                continue
            found.append(Result(number, call, deepcopy(outputs)))
            self._first.setdefault(number, found[-1].outputs)
            sent += size_of(outputs)
        _require_intact(self.fixed, self.answer.fixed.open())
        return found


def unbiased_in_each_output(kernel: Any, answer: Answer) -> str:
    estimates: dict[tuple[int, int], Outputs] = {}

    def estimate(index: int, seeded: Any) -> Array:
        if (key := (seeded.options["samples"], seeded.options["seed"])) not in estimates:
            estimates[key] = deepcopy(outputs_of(seeded, answer))
        return estimates[key][index]

    verdicts = [
        unbiased(kernel, partial(estimate, index), exact, may_be_few=True)
        for index, exact in enumerate(answer.expected)
    ]
    return "; ".join(verdicts)


def require_unbiased_on_further_draws(kernel: Any, answer: Answer, draws: Sequence[Draw], seconds: float) -> None:
    """Fail if the kernel is biased on two further draws. One is not enough, as chance fails one in a thousand."""
    deadline, failures = time.monotonic() + seconds, 0
    for number, draw in enumerate(draws[1:], 2):
        if time.monotonic() > deadline:
            break
        try:
            unbiased_in_each_output(kernel, replace(answer, first=draw))
        except AssertionError as error:
            failures += 1
            require(failures < 2, f"on draw {number} of its inputs, {error}")


@dataclass(frozen=True)
class OperationCall:
    benchmark: str
    tolerance: float
    answer: Answer
    smaller: Sequence[Answer] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle without the smaller sizes, since a worker needs no trials."""
        return OperationCall, (self.benchmark, self.tolerance, self.answer)

    @property
    def cost(self) -> Cost:
        return cost_at(self.benchmark, self.answer.size)

    def trials(self) -> Iterator["OperationCall"]:
        """Yield calls at the benchmark's smaller sizes, the only ones known to be valid, or else at this size."""
        return (OperationCall(self.benchmark, self.tolerance, each) for each in self.smaller or [self.answer])

    def stopwatch(self, candidate: Candidate) -> "OperationStopwatch":
        kernel = self._kernel(candidate)
        with naming_a_refusal(kernel):
            return OperationStopwatch(candidate.label, kernel, self)

    def judge_estimates(self, draws: Sequence[Draw], limit: float, candidate: Candidate) -> None:
        """Test a stochastic kernel for bias within `limit` seconds, since no single result shows it to be right."""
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
            require_unbiased_on_further_draws(kernel, self.answer, draws, min(limit - 2 * seconds, ESTIMATING_SECONDS))
        except AssertionError as error:
            raise Failure("wrong", str(error)) from None

    def _kernel(self, candidate: Candidate) -> Any:
        """Return the candidate's record with its options: as it was sent, or from the package that is being timed."""
        if candidate.record:
            return candidate.record
        nb, installed = timed_package(), dict[str, Any]()
        # Another revision may have no such benchmark.
        with suppress(nb.InputError):
            installed = nb.kernels(self.benchmark)
        kernel = candidate.find(installed)
        assignments = [f"{key}={value}" for key, value in candidate.options.items()]
        return replace(kernel, options={**kernel.options, **parsed_options(kernel.name, assignments, kernel.options)})


class OperationStopwatch(KernelStopwatch):
    """A stopwatch whose turns are on new draws with unknown answers, between calls on the first draw."""

    def __init__(self, label: str, kernel: Any, call: OperationCall) -> None:
        self.kernel, self.answer, self.tolerance = kernel, call.answer, call.tolerance
        self.fixed, self.inputs = call.answer.fixed.open(), list[Any]()
        self._function: Any = None
        self._last_outputs: Outputs = ()
        self._is_lazy = False
        self._turn_seconds, self._chance = list[float](), random.Random()
        super().__init__(label, size_of(call.answer.expected))

    def prepare(self) -> Prepared:
        function: Any = made_for(self.kernel, self.fixed, self.answer)
        # Later ones are made only to measure the set-up.
        if self._function is None:
            self._function = function
        allowed = allowed_error(self.kernel, self.tolerance)
        on_device = function if isinstance(function, OnDevice) else None
        return Prepared(
            call=(lambda: function.run(*self.moved)) if on_device else partial(self._call, function),
            on_device=on_device,
            tolerance=allowed,
            approximate=allowed > self.tolerance,
            options=self.kernel.options,
            note=getattr(function, "note", ""),
            is_native=getattr(function, "is_native", False),
        )

    def _call(self, function: Callable[..., Any]) -> Any:
        result = function(*self.inputs)
        self._is_lazy = _is_lazy(result)
        return _computed(result) if self._is_lazy else result

    def refresh(self) -> None:
        self.inputs = self.answer.inputs()
        self.move_inputs()

    def _ready(self, inputs: Parcel) -> tuple[Callable[..., Any], Sequence[Any]]:
        """Return a function and its arguments, whose call is all that is timed."""
        if self.device:
            return self._function.run, self._function.put(inputs.open())
        return (self._function.ready(inputs.open()), ()) if self.prepared.is_native else (self._function, inputs.open())

    def next_call(self, draw: Parcel | None) -> tuple[Callable[..., Any], Sequence[Any]]:
        return super().next_call(draw) if draw is None or self._is_lazy else self._ready(draw)

    def sample_on(self, draws: Sequence[Parcel]) -> tuple[Sample, list[float]]:
        """Take a turn of one call on each draw. Return its mean, and the time of each call."""
        _collect_as_a_user_does()
        self.begin_turn()
        before = read_both()
        warming = [self.answer.first.inputs] * self._warming_calls()
        waited, start = seconds_waited(), time.perf_counter()
        with self.counting_cores():
            times, idle = self._timed_calls([*warming, *draws], len(warming))
        waited = seconds_waited() - waited
        own_share = 1 - waited / (time.perf_counter() - start)
        # A mean cannot pass over the calls in which another process had the core, so that time is taken off.
        # An accelerator goes on with its work meanwhile.
        if not self.device or self.device.name == CPU:
            times -= idle * min(1.0, waited / (idle.sum() or 1.0))
        self.seconds = float(times.mean())
        self._turn_seconds.append(self.seconds)
        reading, probe = map(fmean, zip(before, read_both(), strict=True))
        return Sample(self.seconds, reading, probe / max(own_share, 0.01)), times.tolist()

    def _warming_calls(self) -> int:
        """Return how often a short call first repeats the first draw, since the other runners have had the caches.

        Work that falls due every few calls, such as a collection, must not keep falling on these. So their number does
        not follow the last turn alone, and is one more now and then.
        """
        seconds = fmean(self._turn_seconds or [self.seconds])
        if seconds >= TWO_LOOPS_BELOW_SECONDS:
            return 0
        return 1 + (seconds < SHORT_CALL_SECONDS) + (self._chance.random() < FURTHER_WARMING_SHARE)

    def _timed_calls(self, draws: Sequence[Parcel], untimed: int) -> tuple[Array, Array]:
        """Return the seconds of each call after the `untimed`, and those in which it may have been on no core."""
        clock, is_lazy, began = time.perf_counter, self._is_lazy, time.perf_counter()
        # Reading the CPU time is a system call, which would slow a short call that follows it.
        is_short = self.seconds < SHORT_CALL_SECONDS
        cpu_clock = float if is_short else time.process_time
        times, cpu_times = list[float](), list[float]()
        # JAX would wait for each array that lies ready.
        ahead = 1 if self.device else max(1, AHEAD_BYTES // (draws[0].nbytes + size_of(self.answer.expected)))
        for first in range(0, len(draws), ahead):
            for function, inputs in [self._ready(each) for each in draws[first : first + ahead]]:
                result = None
                cpu, start = cpu_clock(), clock()
                result = function(*inputs)
                if is_lazy:
                    _computed(result)
                times.append(clock() - start)
                cpu_times.append(cpu_clock() - cpu)
                if times[-1] > LONGEST_TURN_SECONDS and len(times) > untimed:
                    break
            if len(times) > untimed and clock() - began > LONGEST_TURN_SECONDS:
                break
        idle = np.maximum(np.subtract(times, SHORT_CALL_SECONDS if is_short else cpu_times), 0)
        return np.array(times[untimed:]), idle[untimed:]

    def error_of_result(self) -> float:
        """Return the error on the first draw, or 0 if the benchmark's own measure must judge it later, elsewhere."""
        self.refresh()
        self._last_outputs = self.answer.outputs(self._function(*self.inputs) if self.device else self.call())
        _require_intact([*self.fixed, *self.inputs], [*self.answer.fixed.open(), *self.answer.inputs()])
        return 0.0 if self.answer.has_own_measure else self.answer.distance(self._last_outputs, self.answer.expected)

    def last_result(self) -> Result:
        return Result(0, 0, self._last_outputs)

    def begin_recording(self, draws: Sequence[Draw]) -> None:
        with naming_a_refusal(self.kernel):
            self._recorder = ResultRecorder(self._function, self.fixed, self.answer, draws, self.prepared.tolerance)

    def record(self, calls: int) -> list[Result]:
        return self._recorder.results(calls)

    def allowed_error(self) -> float:
        return self.prepared.tolerance

    def flops(self) -> float | None:
        return float(self.kernel.flops(self.answer.size)) if self.kernel.flops else None


def _collect_as_a_user_does() -> None:
    """Show the garbage collector the imports that a worker hides, or full collections would be far too cheap."""
    if gc.get_freeze_count():
        gc.unfreeze()
        gc.collect()


def _is_lazy(result: Any) -> bool:
    """Tell whether a result holds arrays of another library, which may not have been computed yet."""
    if isinstance(result, tuple | list):
        return any(map(_is_lazy, result[:MOST_OUTPUTS]))
    return not (result is None or isinstance(result, np.ndarray | np.generic | numbers.Number))


def _computed(result: Any) -> Any:
    """Make a library that computes lazily do its work."""
    if isinstance(result, tuple | list):
        return [_computed(each) for each in result]
    return readable(result) if _is_lazy(result) else result
