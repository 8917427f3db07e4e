"""Try a kernel from a file in a worker, before a run trusts it with this process."""

from ..errors import InputError
from ..harness.candidates import Candidate
from ..harness.failure import Failure
from ..model.interactions import Interaction
from .auto import worker_for
from .sigma_call import SigmaCall

STACK = 2


def require_sound(candidate: Candidate, interaction: Interaction) -> None:
    call = SigmaCall(interaction, STACK)
    with worker_for(call) as worker:
        try:
            worker.hold(call.stopwatch, candidate.for_worker())
        except Failure as failure:
            raise InputError(f"kernel {candidate.label} cannot be used here: {failure}") from None
