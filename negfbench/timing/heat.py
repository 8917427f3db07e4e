"""The timing loop: entrants are set up and verified, take turns, and are verified again."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .entrant import Entrant, Workload, warm_up
from .failure import Failure
from .quiet_core import QuietCore
from .stopwatch import SAMPLE_SECONDS, Sample
from .worker import Worker

WATCHES = 20


@dataclass(frozen=True, kw_only=True)
class Pace:
    seconds: float
    """Each entrant is sampled for this long on a quiet core."""
    most_seconds: float
    """Or for this long on any."""
    fewest_samples: int = 1
    """On a quiet core, within `most_seconds`."""
    patience: float = 0.0
    """Seconds that the heat may spend looking for a quiet core."""
    paired: bool = False
    """Whether all take every turn, so that their samples pair up."""


@dataclass
class Outcome:
    """How one entrant did in one heat."""

    failure: Failure | None = None
    forecast: float | None = None
    samples: list[Sample] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """From `Stopwatch.finish`."""

    def best(self) -> Sample:
        """Other work only ever adds time, so the shortest time and the shortest reading are the ones that repeat."""
        return Sample(*map(min, zip(*self.samples, strict=True)))


def run_heat(
    workloads: Mapping[Entrant, Workload], pace: Pace, core: QuietCore, limit: float = math.inf
) -> dict[Entrant, Outcome]:
    """An entrant is skipped if a call would take over `limit` seconds."""
    outcomes = {entrant: Outcome() for entrant in workloads}
    # Together, unless the time of compiling is still to be taken.
    warm_up({e: each for e, each in workloads.items() if pace.paired or each.cost.series in e.compile_seconds})
    for entrant, workload in workloads.items():
        enter(entrant, workload, outcomes[entrant], limit)
    take_turns(outcomes, pace, core)
    for entrant, outcome in outcomes.items():
        cost = workloads[entrant].cost
        if outcome.failure is None:
            entrant.forecast.note(cost, outcome.best().seconds)
            entrant.timeouts[cost.series] = 0
        elif outcome.failure.status == "timeout":
            entrant.timeouts[cost.series] += 1
    return outcomes


def enter(entrant: Entrant, workload: Workload, outcome: Outcome, limit: float) -> float:
    """Set an entrant up. Returns a first estimate of its seconds per call, or infinity if it is out."""
    with charged_to(outcome):
        outcome.forecast = entrant.foresee(workload, limit)
        if outcome.forecast > limit:
            raise Failure(
                "skipped", f"a call would take about {outcome.forecast:.2g} s; the budget allows {limit:.2g} s"
            )
        return entrant.set_up(workload)
    return math.inf


def take_turns(outcomes: Mapping[Entrant, Outcome], pace: Pace, core: QuietCore) -> None:
    with core.in_use():
        _sample(outcomes, pace, core)
    for entrant, outcome in outcomes.items():
        core.unseat(entrant.worker)
        if outcome.failure is None:
            with charged_to(outcome):
                outcome.facts = entrant.worker.ask("finish")
                if isinstance(entrant.worker, Worker) and entrant.worker.holds_to_threads:
                    _require_threads(entrant.worker)


def _require_threads(worker: Worker) -> None:
    """Threads that share one core show in no clock, so a process whose other threads did much work is watched."""
    if worker.ask("require_threads", worker.threads):
        # On a busy machine, a watch sees them at once only about every other time.
        for _ in range(WATCHES):
            if (running := worker.threads_running_during("repeat")) > worker.threads:
                raise Failure("error", f"it ran {running} threads at once, not the {worker.threads} asked for")


def _sample(outcomes: Mapping[Entrant, Outcome], pace: Pace, core: QuietCore) -> None:
    """The order never changes: an entrant that had two turns in a row would find the caches as it left them."""
    patience = pace.patience
    while True:
        standing = [entrant for entrant in outcomes if outcomes[entrant].failure is None]
        wanting = [entrant for entrant in standing if _wants_turn(outcomes[entrant].samples, pace, core)]
        if not wanting:
            break
        for entrant in standing if pace.paired else wanting:
            if not pace.paired or entrant is standing[0]:
                patience -= core.seek(entrant.worker, patience)
            with charged_to(outcomes[entrant]):
                core.seat(entrant.worker)
                sample = entrant.worker.ask("sample")
                outcomes[entrant].samples.append(sample)
                core.note(sample.reading)


def _wants_turn(samples: list[Sample], pace: Pace, core: QuietCore) -> bool:
    lengths = [(max(sample.seconds, SAMPLE_SECONDS), core.is_quiet(sample.reading)) for sample in samples]
    quiet = [length for length, is_quiet in lengths if is_quiet]
    enough = sum(quiet) >= pace.seconds and len(quiet) >= pace.fewest_samples
    return not enough and sum(length for length, _ in lengths) < pace.most_seconds


@contextmanager
def charged_to(outcome: Outcome) -> Iterator[None]:
    """A failure in the block puts this entrant out, and no other."""
    try:
        yield
    except Failure as failure:
        outcome.failure = failure
