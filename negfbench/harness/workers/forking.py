"""A fork server's side of the conversation: it forks workers, and tells how they ended."""

import os
import signal
import socket
import sys
from contextlib import suppress

import numpy as np

from . import serving

# Any other request is the process id of a fork, and is answered with its exit code.
FORK = b"fork"
RUNNING = b"running"


def serve(descriptor: int) -> None:
    # If the parent ignores this signal, the exit codes of the forks would be lost.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with socket.socket(fileno=descriptor) as requests:
        line, output, folder = _fork_on_request(requests)
    os.setsid()
    os.fchdir(folder)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output, stream.fileno())
    os.close(output)
    os.close(folder)
    # Python seeds its own generator anew in a fork, and NumPy does not.
    np.random.seed()
    serving.serve(line)


def _fork_on_request(requests: socket.socket) -> list[int]:
    """Answer requests. Return only in a fork, with the descriptors that were sent for it."""
    while True:
        request, descriptors, *_ = socket.recv_fds(requests, 64, 4)
        if not request:
            sys.exit()
        with socket.socket(fileno=descriptors.pop(0)) as asker:
            if request != FORK:
                ended, status = os.waitpid(int(request), os.WNOHANG)
                answer = b"%d" % os.waitstatus_to_exitcode(status) if ended else RUNNING
            elif process := os.fork():
                answer = b"%d" % process
            else:
                return descriptors
            # Ctrl-C may have ended its wait.
            with suppress(OSError):
                asker.send(answer)
        for each in descriptors:
            os.close(each)
