"""`kernel="auto"`: a short race between the installed kernels, on the user's own interaction."""

import timeit
import warnings
from functools import partial

from ..errors import InputError, PhysicsWarning, describe
from ..model.interactions import Diagonal, General, Interaction, Symmetric
from ..registry.records import EXACT_TOLERANCE, Kernel
from .sigma import SelfEnergy, second_born_kernels
from .verification import Workload

# The final heat uses a stack, as propagators do, of about this many entries of v times matrices.
STACK_WORK = 2**16
LONGEST_STACK = 64
# A kernel is out once it is this far behind, in a call too long for fixed costs to explain it.
HOPELESS_RATIO = 10
HOPELESS_SECONDS = 2e-3
TRIAL_SECONDS = 5e-3


def fastest_kernel(interaction: Interaction) -> SelfEnergy:
    """The fastest exact kernel that verifies. Its `selection` holds each kernel's seconds per Σ, or why it lost."""
    field = [k for k in second_born_kernels() if interaction.kind in k.kinds and k.tolerance <= EXACT_TOLERANCE]
    selection: dict[str, float | str] = {}
    winner = None
    for workload in _heats(interaction):
        seconds: dict[str, float] = {}
        for kernel in field:
            try:
                sigma, seconds[kernel.name] = _trial(kernel, workload, min(seconds.values(), default=float("inf")))
            except Exception as error:
                selection[kernel.name] = describe(error)
                # A kernel need not handle the small trial sizes, so only the real one counts against it.
                if workload.interaction is interaction:
                    warnings.warn(f"kernel {kernel.name!r} is passed over: {error}", PhysicsWarning, stacklevel=4)
                continue
            if workload.interaction is interaction and seconds[kernel.name] == min(seconds.values()):
                winner = sigma
            selection[kernel.name] = seconds[kernel.name] / len(workload.G)
        if workload.interaction is interaction:
            break
        limit = max(HOPELESS_SECONDS, HOPELESS_RATIO * min(seconds.values(), default=0))
        hopeless = [name for name in seconds if seconds[name] > limit]
        selection |= dict.fromkeys(hopeless, f"far slower at N_b = {workload.interaction.size}")
        field = sorted((k for k in field if k.name not in hopeless), key=lambda k: seconds.get(k.name, limit))
    if winner is None:
        raise InputError(f"no installed kernel verifies on this interaction: {selection}")
    winner.selection = selection
    return winner


def _heats(interaction: Interaction) -> list[Workload]:
    """Leading blocks of the interaction at doubling sizes, which weed out slow kernels cheaply, and then all of it."""
    sizes = [2**power for power in range(2, interaction.size.bit_length() - 1)]
    rank = {"diagonal": 2, "symmetric": 3, "general": 4}[interaction.kind]
    stack = max(1, min(LONGEST_STACK, STACK_WORK // interaction.size**rank))
    return [*(Workload(_leading_block(interaction, size), stack) for size in sizes), Workload(interaction, stack)]


def _leading_block(interaction: Interaction, n: int) -> Interaction:
    if isinstance(interaction, Diagonal):
        return Diagonal(interaction.U[:n])
    if isinstance(interaction, Symmetric):
        return Symmetric(interaction.V[:n, :n])
    return General(interaction.dense()[:n, :n, :n, :n])


def _trial(kernel: Kernel, workload: Workload, best_so_far: float) -> tuple[SelfEnergy, float]:
    sigma = SelfEnergy(kernel, workload.interaction)
    inputs = workload.G.copy(), workload.Gbar.copy()
    call = partial(sigma, *inputs)
    workload.require_correct(call(), inputs, kernel.tolerance)
    # The first call may have compiled, so it is not the one that counts.
    seconds = timeit.timeit(call, number=1)
    if seconds < 2 * best_so_far:
        seconds = min([seconds, *timeit.repeat(call, number=1, repeat=min(20, int(TRIAL_SECONDS / seconds)))])
    return sigma, seconds
