"""Save a run as it goes, and take a stored one up again if it is the same physics."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ...arguments import Progress
from ...errors import Failed, InputError
from ...host.programs import failing_on_exit
from ...host.ranks import ranks_on_node
from ...model.cells import MOMENTUM
from ...model.identity import SAMPLED, SIGNALS, SYSTEM, difference, settings_of
from ...model.validation import Array
from ...registry.problem import Problem
from ...registry.records import Propagator
from ..propagators import of_the_answer, solved_diagram
from ..trajectory import CORRELATIONS, MEAN_FIELD_SWITCHING, identity_of_run, run_physics
from .health import BlowUp
from .problems import require_solvable
from .run import Run, load_group, load_run, load_settings, save_run
from .stepping import Propagation

DENSE_STEPS = 50_000
START_ANEW = "start a new run with another --out, or with --force"
NUMERICS = ("propagator", "diagram", "spin_orbitals", "N_b", "dt", "stride", "options")
OF_A_CHECKPOINT = (*NUMERICS, *SYSTEM, "initial state", *SIGNALS, MEAN_FIELD_SWITCHING, CORRELATIONS)

DEFAULT_INTERVAL = 2.0
# Saving takes at most about this share of the time.
SAVING_SHARE = 0.02


def fingerprint(problem: Problem) -> dict[str, Array]:
    """Return all the physics of the problem in few numbers."""
    found = run_physics(problem, DENSE_STEPS) | {"initial state": problem.rho0}
    return {name: array for name, array in found.items() if name != SAMPLED or problem.steps > DENSE_STEPS}


def require_same_system(problem: Problem, propagator: Propagator, stride: int, path: Path) -> None:
    """Compare with the stored run as far as that is possible before the run's correlated state is at hand."""
    _require_same(load_run(path), problem, propagator, stride, path, (*NUMERICS, *SYSTEM))


def _require_same(
    earlier: Run, problem: Problem, propagator: Propagator, stride: int, path: Path, parts: Sequence[str]
) -> None:
    if not earlier.physics:
        raise InputError(f"cannot resume {path}: it does not say which problem it solves; {START_ANEW}")
    # An option or a diagram that a later release adds has its default in an older run.
    stored = {"diagram": solved_diagram(propagator, None), **earlier.settings}
    stored["options"] = of_the_answer({**propagator.options, **stored["options"]})
    numerics = {"propagator": propagator.name, "diagram": problem.diagram, "dt": problem.dt, "stride": stride}
    settings = settings_of(problem.system) | numerics | {"options": of_the_answer(problem.options)}
    then, now = identity_of_run(stored, earlier.physics), identity_of_run(settings, fingerprint(problem))
    if cause := difference(then, now, parts):
        raise InputError(f"cannot resume {path}: {cause}; {START_ANEW}")


def has_stopped(path: Path) -> bool:
    """Tell whether a stored run has ended early, with nothing to go on from."""
    settings = load_settings(path)
    return settings["steps_done"] < settings["steps"] and load_group(path, "checkpoint") is None


def resume(problem: Problem, propagator: Propagator, stride: int, path: Path) -> tuple[Problem, Run]:
    """Return the problem from its checkpoint on, and the trajectory up to there."""
    earlier, state = load_run(path), load_group(path, "checkpoint")
    if state is None:
        causes = "the run blew up or stopped at a limit, its propagator gives none, or the file is from `Run.save`"
        raise InputError(f"{path} has no checkpoint: {causes}; {START_ANEW}")
    _require_same(earlier, problem, propagator, stride, path, OF_A_CHECKPOINT)
    done = earlier.settings["steps_done"]
    if done > problem.steps:
        raise InputError(f"{path} already has {done} steps, more than the {problem.steps} asked for")
    if earlier.settings.get(MOMENTUM) and list(problem.system.cells or ()) != earlier.settings["cells"]:
        raise InputError(f"cannot resume {path}: it has cells = {tuple(earlier.settings['cells'])}; {START_ANEW}")
    # A dense run stays dense. One for each k becomes dense if its further steps must be.
    may_go_on = problem.per_momentum or done == problem.steps
    problem = replace(problem, per_momentum=may_go_on and bool(earlier.settings.get(MOMENTUM)))
    # The stored arrays now take their share.
    require_solvable(problem, propagator, stride, ranks_on_node(problem.team))
    return replace(problem, start=done, checkpoint={**earlier.extras, **state} if state else None), earlier


class Stopped(Failed):
    """A signal ended the run, after a checkpoint."""

    def __init__(self, number: int, done: int, path: Path) -> None:
        cause = f"stopped by {signal.Signals(number).name} after step {done}"
        super().__init__(f"{cause}; {path} holds the run so far, and --resume goes on", 128 + number)
        self.number = number


@contextmanager
def passing_signals_on() -> Iterator[None]:
    """Let a signal do what it always does in a Python program, once the checkpoint is safe."""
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
    """Run and save checkpoints, `interval` seconds apart if that is given. Add the observables when the run ends."""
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
        """Save the run and say what ended it. Mid-step there is no checkpoint, so an earlier one beats a few points."""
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
