"""The timing loop: runners are set up and verified, take turns, and are verified again.

A sample is the best of its loops, which keeps the machine's noise out. It also hides *bursts*: costs that come now and
then, such as housekeeping on every twentieth call. These are counted separately. They are told from noise by being far
longer than the calls around them, and by coming back for as long as one looks.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from statistics import fmean, median
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..workers.messages import Failure
from ..workers.worker import Worker
from .runner import Call, Runner, warm_up
from .stopwatch import SAMPLE_SECONDS, Sample
from .yardstick import QuietCore

# A busy neighbour slows a call by up to twice.
BURST = 2.5
NEIGHBOURS = 16
# Bursts count if they add this share in each of so many stretches of the calls. Interrupts add a hundredth or two.
LEAST_SHARE = 0.1
STRETCHES = 3

WATCHES = 20
FEWEST_TURNS = 2
QUICK_SECONDS = 0.2
LONGEST_TRIED_SECONDS = 0.05


class Turn(NamedTuple):
    seconds: float
    """The seconds of its sample."""
    calls: np.ndarray
    """The seconds of each call."""


def burst_factor(turns: Sequence[Turn]) -> float:
    """Return the factor that turns a time from the samples of these turns into the mean time of a call."""
    return mean_over_sample(turns) if has_bursts(turns) else 1.0


def has_bursts(turns: Sequence[Turn]) -> bool:
    excess = _excess(turns)
    return len(excess) >= NEIGHBOURS and min(each.mean() for each in np.array_split(excess, STRETCHES)) >= LEAST_SHARE


def mean_over_sample(turns: Sequence[Turn]) -> float:
    if not len(excess := _excess(turns)):
        return 1.0
    # Bursts that come within every loop are in the samples already.
    counted = median(turn.seconds / np.quantile(turn.calls, 0.25) for turn in turns if len(turn.calls))
    return float(max(1.0, (1 + excess.mean()) / max(1.0, counted)))


def _excess(turns: Sequence[Turn]) -> np.ndarray:
    """Return for each burst how many usual calls it takes beyond the one, and 0 for any other call."""
    calls = np.concatenate([[], *(turn.calls for turn in turns)])
    if len(calls) < NEIGHBOURS:
        return np.zeros(0)
    blocks = np.pad(calls, (0, -len(calls) % NEIGHBOURS), mode="reflect").reshape(-1, NEIGHBOURS)
    is_burst = blocks > BURST * np.quantile(blocks, 0.25, axis=1, keepdims=True)
    usual = blocks.mean(axis=1, keepdims=True, where=~is_burst)
    return np.where(is_burst, blocks / usual - 1, 0.0).ravel()[: len(calls)]


@dataclass(frozen=True, kw_only=True)
class Sampling:
    seconds: float
    """Each runner is sampled for this long on a quiet core."""
    most_seconds: float
    """Sampling also ends after this long on any core, quiet or not."""
    fewest_samples: int = 1
    """The fewest samples to take on a quiet core, within `most_seconds`."""
    tries_for_quiet: int = 1
    """Turns that may be taken beyond `most_seconds`, while none was on a quiet core."""
    patience: float = 0.0
    """Seconds that may be spent looking for a quiet core."""
    paired: bool = False
    """Whether all take every turn, so that their samples pair up."""
    at_once: bool = False
    """Whether all run together on one core, for `seconds` each. The system then makes them take turns within a call."""
    after_turns: Callable[[Mapping[Runner, "Timing"], "Draws | None"], None] | None = None
    """What else is done with the stopwatches, before their last results are verified. It may raise Failure."""


class Draws(Protocol):
    """A source of inputs for timed calls, where a worker cannot make new ones by itself."""

    def for_turn(self, runners: Sequence[Runner], seconds: float) -> Mapping[Runner, Sequence[Any]]:
        """Return draws that no runner has seen, and the same for all, for about so many seconds. Raises Failure."""

    def is_spent(self) -> bool:
        """Tell whether drawing has taken so long that the turns should end."""


@dataclass
class Timing:
    """How one runner did on one call."""

    failure: Failure | None = None
    forecast: float | None = None
    samples: list[Sample] = field(default_factory=list)
    turns: list[Turn] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """The facts that `Stopwatch.finish` returned."""
    compile_seconds: float = 0.0

    def best(self) -> Sample:
        """Return the shortest time and the shortest readings. Other work only ever adds time, so those repeat."""
        return Sample(*map(min, zip(*self.samples, strict=True)))

    def mean(self) -> Sample:
        """Return what stands for turns on new draws, of which the shortest would only be the luckiest."""
        return Sample(*map(fmean, zip(*self.samples, strict=True)))


def time_in_turns(
    calls: Mapping[Runner, Call],
    sampling: Sampling,
    core: QuietCore,
    limit: float = math.inf,
    draws: Draws | None = None,
) -> dict[Runner, Timing]:
    """Set the runners up and time them in turns. One is skipped if a call would take over `limit` seconds."""
    timings = {runner: Timing() for runner in calls}
    # Together, unless the time of compiling is still to be taken.
    warm_up(
        {
            runner: call
            for runner, call in calls.items()
            if sampling.paired or call.cost.series in runner.compile_seconds
        }
    )
    # A set-up is timed when a runner is first admitted. After that, short ones may share the cores.
    quick = [runner for runner, call in calls.items() if limit == math.inf and _is_quick(runner, call)]
    for step in (Runner.begin_set_up, Runner.finish_set_up):
        for runner in (runner for runner in quick if timings[runner].failure is None):
            with charged_to(timings[runner]):
                timings[runner].forecast = runner.forecast.seconds(calls[runner].cost)
                step(runner, calls[runner])
    for runner in (runner for runner in calls if runner not in quick):
        enter(runner, calls[runner], timings[runner], limit)
    take_turns(timings, sampling, core, draws)
    for runner, timing in timings.items():
        cost = calls[runner].cost
        if timing.failure is None:
            runner.forecast.note(cost, timing.best().seconds, is_one_call=len(timing.samples) == 1)
            runner.timeouts[cost.series] = 0
            timing.compile_seconds = runner.compile_seconds.get(cost.series, 0.0)
        elif timing.failure.status == "timeout":
            runner.timeouts[cost.series] += 1
    return timings


def _may_share(runner: Runner) -> bool:
    """Tell whether it may work beside others outside its turns. A device's copies are timed then."""
    return runner.worker.threads == 1 and not runner.candidate.arrays


def _is_quick(runner: Runner, call: Call) -> bool:
    is_known = runner.forecast.knows(call.cost, beyond=call.cost.extent)
    return is_known and _may_share(runner) and runner.forecast.seconds(call.cost) < QUICK_SECONDS


def enter(runner: Runner, call: Call, timing: Timing, limit: float) -> float:
    """Set a runner up. Returns a first estimate of its seconds per call, or infinity if it is out."""
    with charged_to(timing):
        timing.forecast = runner.foresee(call, limit)
        if timing.forecast > limit:
            raise Failure(
                "skipped", f"a call would take about {timing.forecast:.2g} s; the budget allows {limit:.2g} s"
            )
        return runner.set_up(call)
    return math.inf


def take_turns(
    timings: Mapping[Runner, Timing], sampling: Sampling, core: QuietCore, draws: Draws | None = None
) -> None:
    with core.in_use():
        (_sample_at_once if sampling.at_once else _sample)(timings, sampling, core, draws)
    for runner in timings:
        core.unseat(runner.worker)
    if sampling.after_turns:
        sampling.after_turns(timings, draws)
    for runner, facts in ask_all(timings, "finish").items():
        timings[runner].facts = facts
    for runner, timing in timings.items():
        if timing.failure is None and isinstance(runner.worker, Worker) and runner.worker.holds_to_threads:
            with charged_to(timing):
                _require_threads(runner.worker, core.confines(runner.worker))


def ask_all(timings: Mapping[Runner, Timing], method: str, *arguments: Any) -> dict[Runner, Any]:
    """Call a stopwatch method of each runner that is still in. Those whose calls are quick work at the same time."""
    standing = _standing(timings)
    quick = [each for each in standing if _may_share(each) and timings[each].best().seconds < QUICK_SECONDS]
    answers: dict[Runner, Any] = {}
    for group in (quick, *([runner] for runner in standing if runner not in quick)):
        answers |= _ask_at_once({runner: timings[runner] for runner in group}, method, *arguments)
    return answers


def _ask_at_once(timings: Mapping[Runner, Timing], method: str, *arguments: Any) -> dict[Runner, Any]:
    answers = {}
    for runner in _standing(timings):
        with charged_to(timings[runner]):
            runner.worker.begin_asking(method, *arguments)
    for runner in _standing(timings):
        with charged_to(timings[runner]):
            answers[runner] = runner.worker.result()
    return answers


def _standing(timings: Mapping[Runner, Timing]) -> list[Runner]:
    return [runner for runner, timing in timings.items() if timing.failure is None]


def _require_threads(worker: Worker, is_confined: bool) -> None:
    """Threads that share one core show in no clock, so a process whose other threads did much work is watched."""
    if worker.ask("require_threads", worker.threads, is_confined):
        # On a busy machine, a watch sees them at once only about every other time.
        for _ in range(WATCHES):
            if (running := worker.threads_running_during("repeat")) > worker.threads:
                raise Failure("error", f"it ran {running} threads at once, not the {worker.threads} asked for")


def _sample(timings: Mapping[Runner, Timing], sampling: Sampling, core: QuietCore, draws: Draws | None) -> None:
    """The order never changes: a runner that had two turns in a row would find the caches as it left them."""
    patience = sampling.patience
    for turn in count():
        standing = _standing(timings)
        wanting = [runner for runner in standing if _wants_turn(timings[runner].samples, sampling, core)]
        if not wanting or (draws and turn >= FEWEST_TURNS and draws.is_spent()):
            break
        requests = _requests(
            {runner: timings[runner] for runner in (standing if sampling.paired else wanting)}, draws, SAMPLE_SECONDS
        )
        for runner, request in requests.items():
            if not sampling.paired or runner is standing[0]:
                patience -= core.seek(runner.worker, patience)
            with charged_to(timings[runner]):
                core.seat(runner.worker)
                sample, calls = runner.worker.ask(*request)
                timings[runner].samples.append(sample)
                timings[runner].turns.append(Turn(sample.seconds, np.array(calls)))
                core.note(sample.probe)
                runner.worker.wait_for_its_threads()


def _sample_at_once(timings: Mapping[Runner, Timing], sampling: Sampling, core: QuietCore, draws: Draws | None) -> None:
    requests = _requests({runner: timings[runner] for runner in _standing(timings)}, draws, sampling.seconds)
    for runner in requests:
        core.seat(runner.worker)
    for runner, request in requests.items():
        with charged_to(timings[runner]):
            runner.worker.begin_asking(*request if draws else ("sample_while_sharing", sampling.seconds))
    for runner in _standing(timings):
        with charged_to(timings[runner]):
            answer = runner.worker.result()
            timings[runner].samples.append(answer[0] if draws else answer)


def _requests(timings: Mapping[Runner, Timing], draws: Draws | None, seconds: float) -> dict[Runner, tuple[Any, ...]]:
    """Return what each stopwatch is asked for one turn. If the inputs cannot be drawn, all are out."""
    if not (draws and timings):
        return dict.fromkeys(timings, ("sample",))
    try:
        return {runner: ("sample_on", own) for runner, own in draws.for_turn(list(timings), seconds).items()}
    except Failure as failure:
        for timing in timings.values():
            timing.failure = failure
        return {}


def _wants_turn(samples: list[Sample], sampling: Sampling, core: QuietCore) -> bool:
    lengths = [(max(sample.seconds, SAMPLE_SECONDS), core.is_quiet(sample.probe)) for sample in samples]
    quiet = [length for length, is_quiet in lengths if is_quiet]
    enough = sum(quiet) >= sampling.seconds and len(quiet) >= sampling.fewest_samples
    taken = sum(length for length, _ in lengths)
    is_hopeful = not quiet and len(samples) < sampling.tries_for_quiet and taken < LONGEST_TRIED_SECONDS
    return is_hopeful or (not enough and taken < sampling.most_seconds)


@contextmanager
def charged_to(timing: Timing) -> Iterator[None]:
    """A failure in the block puts this runner out, and no other."""
    try:
        yield
    except Failure as failure:
        timing.failure = failure
