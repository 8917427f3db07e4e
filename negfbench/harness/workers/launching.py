"""Start the processes of workers.

Importing takes most of a start. So on Linux, workers that are needed together are forks of one *fork server*: a Python
that has imported NumPy and negfbench, but no plugin, and has computed nothing. Elsewhere, forking is not safe.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import IO, Self

from ...host.cache import cached_folder, new_numba_cache
from ...host.environment import jax_environment
from ...host.ranks import without_launcher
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
# No process has this exit code. It stands for that of a fork whose fork server has gone.
UNKNOWN_CODE = 256
# The package is that of the parent, whatever `sys.path` holds. Under its alias it is only a path, since its `__init__`
# would import far more than a worker needs.
# Collecting garbage during the imports would find none, and make the start a tenth longer.
LAUNCH = """
import gc, importlib.util, sys
name, folder, module, descriptor = sys.argv[1:]
del sys.argv[1:]
gc.disable()
spec = importlib.util.spec_from_file_location(name, f"{folder}/__init__.py")
sys.modules[name] = importlib.util.module_from_spec(spec)
if name == "negfbench":
    spec.loader.exec_module(sys.modules[name])
server = importlib.import_module(f"{name}.harness.workers.{module}")
gc.freeze()
gc.enable()
server.serve(int(descriptor))
"""


@dataclass(frozen=True)
class Interpreter:
    """What a worker's Python finds: its `sys.path`, its environment and its working directory."""

    path: Sequence[str]
    environment: Mapping[str, str]
    folder: Path
    has_core: bool = False
    """Whether `negfbench` is another copy there than this one."""

    @classmethod
    def here(cls) -> Self:
        return cls([*map(os.path.abspath, sys.path)], dict(os.environ), Path.cwd())


def worker_environment(threads: int, interpreter: Interpreter | None = None) -> dict[str, str]:
    path, environment = (interpreter.path, interpreter.environment) if interpreter else (sys.path, os.environ)
    return {
        # JAX would take three quarters of a GPU's memory in each process.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        **without_launcher(environment),
        **jax_environment(),
        **dict.fromkeys(THREAD_VARIABLES, str(threads)),
        # Idle BLAS threads must stop spinning before the next kernel's turn.
        "OPENBLAS_THREAD_TIMEOUT": "20",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, path)),
        **_own_bytecode(),
    }


def _own_bytecode() -> dict[str, str]:
    """Where none may be written beside the source, each of a sweep's processes would compile it anew."""
    if not os.environ.get("PYTHONDONTWRITEBYTECODE"):
        return {}
    folder = cached_folder("bytecode", time.strftime("%Y-%m"), Path.mkdir)
    return {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}


def _python(
    package: str,
    module: str,
    environment: Mapping[str, str],
    line: socket.socket,
    output: IO[bytes] | int,
    folder: Path | None = None,
) -> subprocess.Popen[bytes]:
    """Start a new Python, in which that module of the harness serves the line."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", LAUNCH, package, str(Path(__file__).parents[2]), module, str(line.fileno())],
        pass_fds=[line.fileno()],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        start_new_session=True,
    )


class ForkServer:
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
        """Return the answer, on its own line so no thread or Ctrl-C mixes two. Raise OSError if the server is gone."""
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
    """A forked process, with the part of `Popen` that a worker needs."""

    pid: int
    fork_server: ForkServer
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
                answer = self.fork_server.ask(b"%d" % self.pid)
            except OSError:
                answer = b"%d" % UNKNOWN_CODE
            self.returncode = None if answer == RUNNING else int(answer)
        return self.returncode


Process = subprocess.Popen[bytes] | Fork


class ForkServers:
    """The fork servers of one job. Its workers must be stopped before they are."""

    def __init__(self) -> None:
        self._started: list[ForkServer] = []
        self._lock, self._is_over = Lock(), False
        self.numba_cache = new_numba_cache()
        """The job's workers share it, so that each function compiles once."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self.renew()
        shutil.rmtree(self.numba_cache, ignore_errors=True)

    def of(self, environment: Mapping[str, str]) -> ForkServer | None:
        """Return the fork server of an environment. Each needs its own, since libraries read it when imported."""
        with self._lock:
            # After Ctrl-C, a thread may still be at its checks.
            if self._is_over:
                return None
            for fork_server in self._started:
                if fork_server.environment == environment and fork_server.is_alive():
                    return fork_server
            self._started.append(ForkServer(environment))
            return self._started[-1]

    def renew(self) -> None:
        """Stop the servers. Forks have their code at their server's addresses, so later ones will have it at others."""
        with self._lock:
            while self._started:
                self._started.pop().stop()


def launch(
    threads: int,
    interpreter: Interpreter | None,
    fork_servers: ForkServers | None,
    line: socket.socket,
    output: IO[bytes],
) -> Process:
    """Start a process that serves the line, and leads a process group of its own."""
    environment = worker_environment(threads, interpreter)
    if fork_servers and not interpreter and sys.platform == "linux":
        # Whatever has ended the fork server, a plain start either works or says why not.
        with suppress(OSError):
            if fork_server := fork_servers.of(environment):
                return fork_server.fork(line, output)
    package = ALIAS if interpreter and interpreter.has_core else OWN_NAME
    return _python(package, "serving", environment, line, output, interpreter.folder if interpreter else None)
