"""Run plugin code in a child process, so that a crash, a hang or a leak costs only the call that caused it."""

import faulthandler
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import Any, Self

import cloudpickle
import psutil

from ..errors import describe

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
POLL_SECONDS = 0.05
START_SECONDS = 120.0


class Failure(Exception):
    """A call that gave no result. `status` is wrong, error, crashed, timeout or memory."""

    def __init__(self, status: str, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail

    def __str__(self) -> str:
        return self.detail


def default_memory_limit() -> float:
    return 0.5 * psutil.virtual_memory().available


class Worker:
    """A child process that is started on first use, and again after it dies."""

    def __init__(self, threads: int, timeout: float, memory_limit: float) -> None:
        self.threads, self.timeout, self.memory_limit = threads, timeout, memory_limit
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)` in the child."""
        return self._request("call", function, arguments)

    def hold(self, constructor: Callable[..., Any], *arguments: Any) -> None:
        """Build an object in the child and keep it there, in place of the last one."""
        self._request("hold", constructor, arguments)

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the held object."""
        return self._request("ask", method, arguments)

    def stop(self) -> None:
        if self._process is None:
            return
        try:
            # The whole group, since a plugin may have started processes of its own.
            os.killpg(self._process.pid, signal.SIGKILL)
        except (ProcessLookupError, PermissionError):
            self._process.kill()
        self._process.wait()
        self._process = None
        self._connection.close()
        self._output.close()

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        environment = {
            **os.environ,
            **dict.fromkeys(THREAD_VARIABLES, str(self.threads)),
            # Idle BLAS threads must stop spinning before the next kernel's turn.
            "OPENBLAS_THREAD_TIMEOUT": "20",
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({theirs.fileno()})"],
            pass_fds=[theirs.fileno()],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._output,
            start_new_session=True,
        )
        theirs.close()
        self._receive(START_SECONDS)

    def _request(self, verb: str, target: Any, arguments: tuple[Any, ...]) -> Any:
        try:
            message = cloudpickle.dumps((self.timeout, verb, target, arguments))
        except Exception as error:
            raise Failure("error", f"cannot be sent to a worker process: {describe(error)}") from None
        if self._process is None:
            self._start()
        try:
            self._connection.send_bytes(message)
        except OSError:
            raise self._death() from None
        value = self._receive(self.timeout)
        if isinstance(value, Failure):
            raise value
        return value

    def _receive(self, timeout: float) -> Any:
        assert self._process is not None
        process, deadline = psutil.Process(self._process.pid), time.monotonic() + timeout
        try:
            while True:
                answered = self._connection.poll(POLL_SECONDS)
                if process.memory_info().rss > self.memory_limit:
                    self.stop()
                    raise Failure("memory", f"passed the memory limit of {self.memory_limit / 2**30:.3g} GiB")
                if answered:
                    return self._connection.recv()
                if time.monotonic() > deadline:
                    self.stop()
                    raise Failure("timeout", f"gave no answer within the time limit of {timeout:g} s")
        except (EOFError, OSError, psutil.Error):
            raise self._death() from None

    def _death(self) -> Failure:
        assert self._process is not None
        try:
            code = self._process.wait(5)
        except subprocess.TimeoutExpired:
            code = -signal.SIGPIPE
        self._output.seek(0)
        lines = [line.strip() for line in self._output.read().decode(errors="replace").splitlines()]
        self.stop()
        # faulthandler lists the innermost frame first.
        place = next((line for line in lines if line.startswith("File ")), lines[-1] if lines else "")
        cause = f"killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
        return Failure("crashed", f"{cause}: {place}" if place else cause)


def serve(descriptor: int) -> None:
    """The child's side."""
    faulthandler.enable()
    connection = Connection(descriptor)
    connection.send("ready")
    held = None
    while True:
        try:
            message = connection.recv_bytes()
        except (EOFError, OSError):
            return
        try:
            timeout, verb, target, arguments = pickle.loads(message)
            del message
            # If the parent is killed, nobody else would end a hanging call.
            signal.alarm(min(math.ceil(timeout) + 5, 2**30))
            if verb == "hold":
                held = answer = None
                held = target(*arguments)
            else:
                answer = (getattr(held, target) if verb == "ask" else target)(*arguments)
        except Failure as failure:
            answer = failure
        except (Exception, SystemExit) as error:
            answer = Failure("memory" if isinstance(error, MemoryError) else "error", describe(error))
        signal.alarm(0)
        connection.send(answer)
