"""Start the processes of workers.

Importing takes most of a start. So on Linux, workers that are needed together are forks of one *template*: a Python
that has imported NumPy and negfbench, but no plugin, and has computed nothing. Elsewhere, forking is not safe.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock
from typing import IO, Self

from ..host.cache import cached_folder
from ..host.launcher import without_launcher
from .forking import FORK, RUNNING
from .serving import ALIAS, OWN_NAME

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
START_SECONDS = 120.0
SECONDS_BETWEEN_POLLS = 0.001
# No process has this exit code. It stands for that of a fork whose template has gone.
UNKNOWN_CODE = 256
# Under its alias the package is only a path: its `__init__` would import far more than a worker needs.
# Collecting garbage during the imports would find none, and make the start a tenth longer.
LAUNCH = """
import gc, importlib, sys, types
name, folder, module, descriptor = sys.argv[1:]
del sys.argv[1:]
if name != "negfbench":
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [folder]
gc.disable()
server = importlib.import_module(f"{name}.harness.{module}")
gc.freeze()
gc.enable()
server.serve(int(descriptor))
"""


@dataclass(frozen=True)
class Interpreter:
    """A Python in which other code than the installed is found first."""

    folders: Sequence[Path]
    environment: Mapping[str, str] = field(default_factory=dict)


def worker_environment(threads: int, interpreter: Interpreter | None = None) -> dict[str, str]:
    other = interpreter or Interpreter([])
    return {
        **without_launcher(os.environ),
        **dict.fromkeys(THREAD_VARIABLES, str(threads)),
        # Idle BLAS threads must stop spinning before the next kernel's turn.
        "OPENBLAS_THREAD_TIMEOUT": "20",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, [*map(str, other.folders), *sys.path])),
        **_own_bytecode(),
        **other.environment,
    }


def _own_bytecode() -> dict[str, str]:
    """Where none may be written beside the source, each of a sweep's processes would compile it anew."""
    if not os.environ.get("PYTHONDONTWRITEBYTECODE"):
        return {}
    folder = cached_folder("bytecode", time.strftime("%Y-%m"), Path.mkdir)
    return {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}


def _python(
    package: str, module: str, environment: Mapping[str, str], line: socket.socket, output: IO[bytes] | int
) -> subprocess.Popen[bytes]:
    """A new one, in which that module of the harness serves the line."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", LAUNCH, package, str(Path(__file__).parents[1]), module, str(line.fileno())],
        pass_fds=[line.fileno()],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
    )


class Template:
    """The parent's side of `forking.py`."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.environment = environment
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = _python(OWN_NAME, "forking", environment, theirs, subprocess.DEVNULL)

    def fork(self, line: socket.socket, output: IO[bytes]) -> "Fork":
        folder = os.open(os.curdir, os.O_PATH)
        try:
            return Fork(int(self.ask(FORK, line.fileno(), output.fileno(), folder)), self)
        finally:
            os.close(folder)

    def ask(self, request: bytes, *descriptors: int) -> bytes:
        """Raises OSError if it has gone. Each answer has a line of its own, so no thread or Ctrl-C mixes two up."""
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(self._requests, [request], [theirs.fileno(), *descriptors])
            ours.settimeout(START_SECONDS)
            if not (answer := ours.recv(64)):
                raise BrokenPipeError
        return answer

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        self._requests.close()
        self._process.kill()
        self._process.wait()


@dataclass
class Fork:
    """What a worker needs of a `Popen`."""

    pid: int
    template: Template
    returncode: int | None = None

    def kill(self) -> None:
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self, timeout: float = float("inf")) -> int:
        deadline = time.monotonic() + timeout
        while (code := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("worker", timeout)
            time.sleep(SECONDS_BETWEEN_POLLS)
        return code

    def poll(self) -> int | None:
        if self.returncode is None:
            try:
                answer = self.template.ask(b"%d" % self.pid)
            except OSError:
                answer = b"%d" % UNKNOWN_CODE
            self.returncode = None if answer == RUNNING else int(answer)
        return self.returncode


Process = subprocess.Popen[bytes] | Fork


class Templates:
    """For the workers of one job, which must be stopped before it is."""

    def __init__(self) -> None:
        self._started: list[Template] = []
        self._lock, self._is_over = Lock(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self.renew()

    def of(self, environment: Mapping[str, str]) -> Template | None:
        """Libraries read the environment when they are imported, so each needs its own."""
        with self._lock:
            # After Ctrl-C, a thread may still be at its checks.
            if self._is_over:
                return None
            for template in self._started:
                if template.environment == environment and template.is_alive():
                    return template
            self._started.append(Template(environment))
            return self._started[-1]

    def renew(self) -> None:
        """Forks have their code at the template's addresses. Those that follow will have it at others."""
        with self._lock:
            while self._started:
                self._started.pop().stop()


def launch(
    threads: int, interpreter: Interpreter | None, templates: Templates | None, line: socket.socket, output: IO[bytes]
) -> Process:
    """A process that serves the line, and leads a process group of its own."""
    environment = worker_environment(threads, interpreter)
    if templates and not interpreter and sys.platform == "linux":
        # Whatever has ended the template, a plain start either works or says why not.
        with suppress(OSError):
            if template := templates.of(environment):
                return template.fork(line, output)
    return _python(ALIAS if interpreter else OWN_NAME, "serving", environment, line, output)
