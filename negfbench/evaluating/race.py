"""`kernel="auto"`: a short race between the installed kernels, on the user's own interaction."""

import math
import warnings
from contextlib import ExitStack

from ..errors import InputError, PhysicsWarning
from ..host.memory import shared_memory_left
from ..host.threads import thread_count
from ..model.interactions import Interaction
from ..model.samples import FreeMotion
from ..registry.loading import kernels
from ..registry.options import parsed_options
from ..registry.records import AUTO
from ..timing.entrant import Entrant, warm_up
from ..timing.failure import Failure
from ..timing.heat import Outcome, Pace, enter, take_turns
from ..timing.kernel_workload import KernelWorkload
from ..timing.plugin import installed_plugin
from ..timing.quiet_core import QuietCore
from ..timing.sending import dumps
from ..timing.worker import DEFAULT_TIMEOUT, ThisProcess, Worker
from .adapter import DECLINES, SelfEnergy
from .eligible import DEFAULT_KERNEL, every_setting, second_born_kernels

# The race uses a stack, as propagators do, of about this many entries of v times matrices.
STACK_WORK = 2**16
LONGEST_STACK = 64
# A kernel is out once it is this far behind, in a call too long for fixed costs to explain it.
HOPELESS_RATIO = 5
HOPELESS_SECONDS = 0.05
# The time limit grows with the N⁵ or N⁴ terms of the work, ten times as fast as the time of `einsum` does.
SECONDS_PER_TERM = 2e-8
# At one pair of times, the relative error may be a few times off that of a run.
PAIRS_FOR_AN_ERROR = 8
PACE = Pace(seconds=0.01, most_seconds=0.02)


def error_for_auto(name: object) -> float | None:
    """The error that `auto` is asked to meet, 0 if it is to be exact, and None if the name is not `auto`."""
    if not isinstance(name, str) or name in kernels() or name.partition(":")[0] != AUTO:
        return None
    error: float = parsed_options(AUTO, name.split(":")[1:], {"error": 0.0}).get("error", 0.0)
    if not 0 <= error < 1:
        raise InputError(f"the error for auto must be at least 0 and below 1, got {error:g}")
    return error


def fastest_kernel(interaction: Interaction, error: float = 0.0, motion: FreeMotion | None = None) -> SelfEnergy:
    """The fastest kernel that verifies, and is exact or errs by at most `error` on the Green's functions of `motion`.

    Its `selection` holds each kernel's seconds per Σ, or why it lost.
    """
    taking = [kernel for kernel in second_born_kernels() if interaction.kind in kernel.kinds]
    settings = second_born_kernels([name for kernel in taking for name in every_setting(kernel)] if error else [])
    field = {kernel.name: kernel for kernel in (*taking, *settings) if error or not kernel.approximate}
    rank = {"diagonal": 2, "symmetric": 3, "general": 4}[interaction.kind]
    stack = max(PAIRS_FOR_AN_ERROR if error else 1, min(LONGEST_STACK, STACK_WORK // interaction.size**rank))
    workload = KernelWorkload(interaction, stack, motion=motion)
    with ExitStack() as workers:
        # The likely winner goes first, and sets the mark for the others.
        names = sorted(field, key=lambda name: name != DEFAULT_KERNEL)
        exact = {name for name in names if not field[name].approximate}
        outcomes = _race([_entrant(name, workload, workers) for name in names], workload, exact)

    selection: dict[str, float | str] = {}
    seconds = {}
    for entrant, outcome in outcomes.items():
        if outcome.failure is None and outcome.facts["detail"]:
            selection[entrant.label] = outcome.facts["detail"]
        elif outcome.failure is None and field[entrant.label].approximate and outcome.facts["error"] > error:
            selection[entrant.label] = f"its error is {outcome.facts['error']:.1e}"
        elif outcome.failure is None:
            selection[entrant.label] = seconds[entrant.label] = min(outcome.samples).seconds / stack
        elif outcome.failure.status == "skipped":
            selection[entrant.label] = outcome.failure.detail if DECLINES in outcome.failure.detail else "far slower"
        else:
            selection[entrant.label] = cause = outcome.failure.detail
            warnings.warn(f"kernel {entrant.label!r} is passed over: {cause}", PhysicsWarning, stacklevel=4)
    if not seconds:
        raise InputError(f"no installed kernel verifies on this interaction: {selection}")
    winner = SelfEnergy(field[min(seconds, key=seconds.__getitem__)], interaction)
    winner.selection = selection
    return winner


def worker_for(workload: KernelWorkload) -> Worker:
    """With the threads and the memory that the kernel would have in this process."""
    timeout = DEFAULT_TIMEOUT + workload.cost.measures[0] * SECONDS_PER_TERM
    return Worker(thread_count(), timeout, shared_memory_left(), holds_to_threads=False)


def _entrant(name: str, workload: KernelWorkload, workers: ExitStack) -> Entrant:
    """In a process of its own, so that a crash or a hang costs only its place in the race."""
    plugin = installed_plugin("kernel", name)
    try:
        dumps(plugin)
    except Failure:
        # It was registered here and holds something that cannot be sent, such as an open file.
        return Entrant(name, plugin, ThisProcess())
    worker = workers.enter_context(worker_for(workload))
    worker.start()
    return Entrant(name, plugin, worker)


def _race(entrants: list[Entrant], workload: KernelWorkload, exact: set[str]) -> dict[Entrant, Outcome]:
    outcomes, core, limit = {entrant: Outcome() for entrant in entrants}, QuietCore(), math.inf
    warm_up(dict.fromkeys(entrants, workload))
    for entrant, outcome in outcomes.items():
        estimate = enter(entrant, workload, outcome, limit)
        # An approximate kernel may yet turn out too coarse, so it sets no mark.
        if entrant.label in exact:
            limit = min(limit, max(HOPELESS_SECONDS, HOPELESS_RATIO * estimate))
        if estimate > HOPELESS_SECONDS:
            # At such sizes, the kernels' copies of v might not all fit at once.
            take_turns({entrant: outcome}, PACE, core)
            entrant.worker.stop()
    take_turns({entrant: outcome for entrant, outcome in outcomes.items() if not outcome.samples}, PACE, core)
    return outcomes
