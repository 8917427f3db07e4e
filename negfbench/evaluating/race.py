"""`kernel="auto"`: a short race between the installed kernels, on the user's own interaction."""

import math
import warnings

from ..errors import InputError, PhysicsWarning
from ..model.interactions import Interaction
from ..registry.records import EXACT_TOLERANCE
from ..timing.entrant import Entrant
from ..timing.heat import Outcome, Pace, enter, take_turns
from ..timing.kernel_workload import KernelWorkload
from ..timing.plugin import Plugin
from ..timing.quiet_core import QuietCore
from ..timing.worker import ThisProcess
from .adapter import SelfEnergy
from .eligible import DEFAULT_KERNEL, second_born_kernels

# The race uses a stack, as propagators do, of about this many entries of v times matrices.
STACK_WORK = 2**16
LONGEST_STACK = 64
# A kernel is out once it is this far behind, in a call too long for fixed costs to explain it.
HOPELESS_RATIO = 5
HOPELESS_SECONDS = 0.05
PACE = Pace(seconds=0.01, most_seconds=0.02)


def fastest_kernel(interaction: Interaction) -> SelfEnergy:
    """The fastest exact kernel that verifies. Its `selection` holds each kernel's seconds per Σ, or why it lost."""
    field = {k.name: k for k in second_born_kernels() if interaction.kind in k.kinds and k.tolerance <= EXACT_TOLERANCE}
    rank = {"diagonal": 2, "symmetric": 3, "general": 4}[interaction.kind]
    stack = max(1, min(LONGEST_STACK, STACK_WORK // interaction.size**rank))
    workload, core = KernelWorkload(interaction, stack), QuietCore()
    outcomes: dict[Entrant, Outcome] = {}
    limit = math.inf
    # The likely winner goes first, and sets the mark for the others.
    for name in sorted(field, key=lambda name: name != DEFAULT_KERNEL):
        entrant, outcome = Entrant(name, Plugin(name), ThisProcess()), Outcome()
        outcomes[entrant] = outcome
        estimate = enter(entrant, workload, outcome, limit)
        limit = min(limit, max(HOPELESS_SECONDS, HOPELESS_RATIO * estimate))
        if estimate > HOPELESS_SECONDS:
            # At such sizes, the kernels' copies of v might not all fit at once.
            take_turns({entrant: outcome}, PACE, core)
            entrant.worker.stop()
    take_turns({entrant: outcome for entrant, outcome in outcomes.items() if not outcome.samples}, PACE, core)

    selection: dict[str, float | str] = {}
    seconds = {}
    for entrant, outcome in outcomes.items():
        entrant.worker.stop()
        if outcome.failure is None:
            selection[entrant.label] = seconds[entrant.label] = min(outcome.samples).seconds / stack
        elif outcome.failure.status == "skipped":
            selection[entrant.label] = "far slower"
        else:
            selection[entrant.label] = cause = outcome.failure.detail
            warnings.warn(f"kernel {entrant.label!r} is passed over: {cause}", PhysicsWarning, stacklevel=4)
    if not seconds:
        raise InputError(f"no installed kernel verifies on this interaction: {selection}")
    winner = SelfEnergy(field[min(seconds, key=seconds.__getitem__)], interaction)
    winner.selection = selection
    return winner
