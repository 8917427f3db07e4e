"""Choose a kernel by name, or with "auto" by timing all briefly on the user's own interaction."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...errors import InputError, PhysicsWarning
from ...harness.candidates.finding import Candidate, every_setting, find_candidate, find_candidates
from ...harness.timing.runner import Runner, warm_up
from ...harness.timing.turns import Sampling, Timing, burst_factor, enter, take_turns
from ...harness.timing.yardstick import QuietCore
from ...harness.workers.launching import ForkServers
from ...harness.workers.messages import Failure, dumps
from ...harness.workers.worker import DEFAULT_TIMEOUT, ThisProcess, Worker
from ...host.memory import shared_memory_left
from ...host.threads import thread_count
from ...model.interactions import Interaction, require_interaction
from ...model.samples import FreeMotion
from ...model.system import System
from ...registry.loading import kernels
from ...registry.options import parsed_options
from ...registry.records import AUTO
from .kernels import DEFAULT_KERNEL, SIGMA_KERNELS, SelfEnergy, for_system
from .sigma_call import SigmaCall

# The call is a stack, as propagators do, of about this many entries of v times matrices.
STACK_WORK = 2**16
LONGEST_STACK = 64
# A kernel is out once it is this far behind, in a call too long for fixed costs to explain it.
HOPELESS_RATIO = 5
HOPELESS_SECONDS = 0.05
# The time limit grows with the N⁵ or N⁴ terms of the work, ten times as fast as the time of `einsum` does.
SECONDS_PER_TERM = 2e-8
# At one pair of times, the relative error may be a few times off that of a run.
PAIRS_FOR_AN_ERROR = 8
SAMPLING = Sampling(seconds=0.01, most_seconds=0.02)

STACK = 2


def error_for_auto(name: object) -> float | None:
    """Return the error that `auto` is asked to meet, 0 if it is to be exact, and None if the name is not `auto`."""
    if not isinstance(name, str) or name in kernels() or name.partition(":")[0] != AUTO:
        return None
    error: float = parsed_options(AUTO, name.split(":")[1:], {"error": 0.0}).get("error", 0.0)
    if not 0 <= error < 1:
        raise InputError(f"the error for auto must be at least 0 and below 1, got {error:g}")
    return error


def fastest_kernel(
    interaction: Interaction,
    error: float = 0.0,
    motion: FreeMotion | None = None,
    error_in_run: Callable[[SelfEnergy], float] = lambda sigma: 0.0,
) -> SelfEnergy:
    """Return the fastest kernel that verifies, and is exact or errs by at most `error` on the G and Ḡ of `motion`.

    The winner's `error_in_run` must be within that too, since a run in spin orbitals forms another Σ from the kernel's.
    Its `selection` holds each kernel's seconds per Σ, or why it lost.
    """
    candidates = [
        each
        for each in find_candidates(list(SIGMA_KERNELS.known()), SIGMA_KERNELS)
        if interaction.kind in each.record.kinds and not each.is_idle_here
    ]
    if error:
        names = [name for each in candidates for name in (each.label, *every_setting(each.record))]
        candidates = find_candidates(names, SIGMA_KERNELS)
    else:
        candidates = [each for each in candidates if not each.record.approximate]
    # The likely winner goes first, and sets the mark for the others.
    candidates.sort(key=lambda each: each.label != DEFAULT_KERNEL)
    rank = {"diagonal": 2, "symmetric": 3, "general": 4}[interaction.kind]
    stack = max(PAIRS_FOR_AN_ERROR if error else 1, min(LONGEST_STACK, STACK_WORK // interaction.size**rank))
    call = SigmaCall(interaction, stack, motion=motion)
    with ForkServers() as fork_servers, ExitStack() as workers:
        timings = _time_briefly([_runner(each, call, fork_servers, workers) for each in candidates], call)

    selection: dict[str, float | str] = {}
    seconds = {}
    for runner, timing in timings.items():
        if failure := timing.failure:
            is_slow = failure.status == "skipped" and not failure.reason
            selection[runner.label] = "far slower" if is_slow else failure.detail
            if failure.status != "skipped":
                warnings.warn(f"kernel {runner.label!r} is passed over: {failure}", PhysicsWarning, stacklevel=4)
        elif timing.facts["handed_on"]:
            selection[runner.label] = timing.facts["detail"]
        elif timing.facts["approximate"] and timing.facts["error"] > error:
            selection[runner.label] = f"its error is {timing.facts['error']:.1e}"
        else:
            # A run copies to a device and back in every call.
            per_call = burst_factor(timing.turns) * timing.best().seconds + timing.facts.get("transfer_seconds", 0.0)
            selection[runner.label] = seconds[runner] = per_call / stack
    for runner in sorted(seconds, key=seconds.__getitem__):
        winner = SelfEnergy(runner.candidate.record, interaction)
        if winner.approximate and (found := error_in_run(winner)) > error:
            selection[runner.label] = f"its error is {found:.1e}"
            continue
        winner.selection = selection
        return winner
    raise InputError(f"no installed kernel verifies on this interaction: {selection}")


def worker_for(call: SigmaCall, fork_servers: ForkServers | None = None) -> Worker:
    """Return a worker with the threads and the memory that the kernel would have in this process."""
    timeout = DEFAULT_TIMEOUT + call.cost.measures[0] * SECONDS_PER_TERM
    return Worker(thread_count(), timeout, shared_memory_left(), holds_to_threads=False, fork_servers=fork_servers)


def _runner(candidate: Candidate, call: SigmaCall, fork_servers: ForkServers, workers: ExitStack) -> Runner:
    """Return a runner in its own process if possible, so that a crash or a hang costs only that kernel's chance."""
    try:
        dumps(candidate.for_worker())
    except Failure:
        # It was registered here and holds something that cannot be sent, such as an open file.
        return Runner(candidate, ThisProcess())
    worker = workers.enter_context(worker_for(call, None if candidate.arrays else fork_servers))
    worker.start()
    return Runner(candidate, worker)


def _time_briefly(runners: list[Runner], call: SigmaCall) -> dict[Runner, Timing]:
    timings, core, limit = {runner: Timing() for runner in runners}, QuietCore(), math.inf
    warm_up(dict.fromkeys(runners, call))
    for runner, timing in timings.items():
        estimate = enter(runner, call, timing, limit)
        # An approximate kernel may yet turn out too coarse, so it sets no mark.
        if not runner.candidate.record.approximate:
            limit = min(limit, max(HOPELESS_SECONDS, HOPELESS_RATIO * estimate))
        if estimate > HOPELESS_SECONDS:
            # At such sizes, the kernels' copies of v might not all fit at once.
            take_turns({runner: timing}, SAMPLING, core)
            runner.worker.stop()
    take_turns({runner: timing for runner, timing in timings.items() if not timing.samples}, SAMPLING, core)
    return timings


def require_sound(candidate: Candidate, interaction: Interaction) -> None:
    call = SigmaCall(interaction, STACK)
    with worker_for(call) as worker:
        try:
            worker.hold(call.stopwatch, candidate.for_worker())
        except Failure as failure:
            raise InputError(f"kernel {candidate.label} cannot be used here: {failure}") from None


def self_energy(interaction: Interaction, kernel: Any = DEFAULT_KERNEL, *, spin_orbitals: bool = False) -> SelfEnergy:
    """Prepare Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm) as a function of G and Ḡ.

    `kernel` is a name, a function, a `Kernel`, or the path of a .py, .c, .cpp or .f90 file or a shared library. Options
    follow a name or path, as in "sparse:threshold=1e-4".

    With "auto", the exact kernels are verified and timed on this interaction, and the result's `kernel` names the
    fastest. "auto:error=1e-3" admits approximate ones too, if they are that accurate. For `spin_orbitals`, the
    factor 2 is absent.

    The `interaction` is a `Diagonal`, `Symmetric` or `General`.

    >>> sigma = nb.self_energy(nb.Diagonal([2.0]), "einsum")
    >>> sigma([[3.0]], [[0.5]])
    array([[18.+0.j]])
    """
    require_interaction(interaction)
    if spin_orbitals:
        system = System(np.zeros((interaction.size,) * 2), interaction, spin_orbitals=True)
        return for_system(self_energy(system.kernel_interaction, kernel), system)
    if (error := error_for_auto(kernel)) is not None:
        return fastest_kernel(interaction, error)
    return with_note_shown(SelfEnergy(find_candidate(kernel, SIGMA_KERNELS, here=True).record, interaction))


def with_note_shown(sigma: SelfEnergy) -> SelfEnergy:
    if sigma.note:
        warnings.warn(f"{sigma.kernel}: {sigma.note}", stacklevel=3)
    return sigma
