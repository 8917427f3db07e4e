"""Run a command on all ranks of an MPI job, with one voice and one exit code."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

from .console import complain

# How long a rank that failed waits for the others to fail too, before it ends the job.
GRACE_SECONDS = 3.0

Exit = tuple[int, str | None]
"""An exit code, and the message that goes with it."""


def run_on_all_ranks(comm: Any, command: Callable[[], Exit]) -> int:
    """Only rank 0 prints. If some ranks fail while others wait for them, the job is aborted instead of hanging."""
    # On its own communicator, the final meeting cannot be taken for a call that the others are stuck in.
    meeting, rank = comm.Dup(), comm.Get_rank()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if rank else sys.stdout):
        code, message = command()
    arrival, deadline = meeting.Ibarrier(), time.monotonic() + GRACE_SECONDS
    while not arrival.Test():
        if message and time.monotonic() > deadline:
            complain(f"rank {rank}: {message}")
            # The launcher needs a moment to pass the message on.
            time.sleep(0.2)
            comm.Abort(code)
        time.sleep(0.01)
    exits = meeting.allgather((code, message))
    if rank == 0:
        for text in dict.fromkeys(text for _, text in exits if text):
            complain(text)
    meeting.Barrier()
    return int(max(code for code, _ in exits))
