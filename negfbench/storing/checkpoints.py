"""Run a propagation to its end, saving it as it goes."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..arguments import Progress
from ..errors import Failed
from ..host.exits import failing_on_exit
from ..model.validation import Array
from ..propagating.health import BlowUp
from ..propagating.run import Run
from ..propagating.run_file import save_run
from ..propagating.stepping import Propagation
from .resuming import fingerprint

DEFAULT_INTERVAL = 2.0
# Saving takes at most about this share of the time.
SAVING_SHARE = 0.02


class Stopped(Failed):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, number: int, done: int, path: Path) -> None:
        cause = f"stopped by {signal.Signals(number).name} after step {done}"
        super().__init__(f"{cause}; {path} holds the run so far, and --resume goes on", 128 + number)
        self.number = number


@contextmanager
def passing_signals_on() -> Iterator[None]:
    """For a Python program, in which a signal should do what it always does once the checkpoint is safe."""
    try:
        yield
    except Stopped as stop:
        if stop.number == signal.SIGINT:
            raise KeyboardInterrupt(str(stop)) from None
        signal.raise_signal(stop.number)
        raise


def run_with_checkpoints(
    propagation: Propagation,
    path: Path,
    observe: Callable[[Run], dict[str, Array]],
    progress: Progress,
    interval: float | None = None,
) -> Run:
    """`interval` fixes the seconds between checkpoints. The observables are added when the run ends."""
    problem, team = propagation.problem, propagation.problem.team
    propagation.physics = fingerprint(problem)
    due = time.monotonic() + (DEFAULT_INTERVAL if interval is None else interval)

    saved = problem.start

    def save(run: Run, resumable: bool = True) -> None:
        nonlocal due, saved
        started = time.monotonic()
        state = propagation.state() if resumable else None
        if team.rank == 0:
            _save(run, path, state)
        now, saved = time.monotonic(), run.settings["steps_done"]
        due = now + (max(DEFAULT_INTERVAL, (now - started) / SAVING_SHARE) if interval is None else interval)

    def between_steps(done: int) -> None:
        votes = team.everyone((max(received, default=0), time.monotonic() >= due))
        stop = max(number for number, _ in votes)
        if done < problem.steps and (stop or votes[0][1]):
            save(propagation.run())
            if stop:
                raise Stopped(stop, done, path)

    def last_words() -> str:
        """In the middle of a step there is no checkpoint to take, so an earlier one is worth more than a few points."""
        run, sigma = propagation.run(with_extras=False), propagation.sigma
        done, culprit = (
            run.settings["steps_done"],
            f"the kernel {sigma.kernel}" if sigma else propagation.propagator.name,
        )
        kept = f"{path} holds the run up to step {saved}, and --resume goes on"
        if 2 * saved < done and team.rank == 0:
            _save(run, path, None)
            kept = f"{path} holds the run up to there"
        return f"{culprit} ended the process after step {done} of {problem.steps}; {kept}"

    with _deferred_signals() as received:
        if not problem.start:
            # This shows at once if the file cannot be written.
            save(propagation.run())
        propagation.on_pause = between_steps
        try:
            # Exit handlers run newest first, so this comes after HDF5 has set up its own.
            with failing_on_exit(last_words):
                for done in propagation:
                    progress(done, problem.steps)
                    between_steps(done)
        except BlowUp as blow_up:
            blow_up.run = replace(blow_up.run, observables=observe(blow_up.run))
            save(blow_up.run, resumable=False)
            raise
        except SystemExit:
            raise Failed(last_words()) from None
        run = propagation.run()
        run = replace(run, observables=observe(run))
        save(run)
        # A further run may be waiting, which must not start as if there had been no signal.
        if stop := max(team.everyone(max(received, default=0))):
            raise Stopped(stop, problem.steps, path)
    return run


def _save(run: Run, path: Path, state: Mapping[str, Array] | None) -> None:
    try:
        save_run(run, path, checkpoint=state)
    except OSError as error:
        cause = error.strerror or error
        raise Failed(f"cannot write {path}: {cause}; any earlier checkpoint is intact, and --resume goes on") from None


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note SIGINT and SIGTERM, to be acted on between steps. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
