"""Run plugin code in a child process, so that a crash, a hang or a leak costs only the call that caused it."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any, Self

import psutil

from ...host.cache import move_numba_cache, new_numba_cache
from ...host.environment import changed_precisions, set_precisions
from ...host.memory import shared_memory_left
from ...host.threads import running_threads
from .launching import START_SECONDS, UNKNOWN_CODE, ForkServers, Interpreter, Process, launch
from .loaded import loaded_files
from .messages import Channel, Failure, encode
from .serving import as_failure, decode

POLL_SECONDS = 0.05
# Of its memory limit, a worker may keep this much from one workload for the next.
IDLE_SHARE = 1 / 16
WATCHED_SECONDS = 2.0
SPINNING_SECONDS = 0.05
DEFAULT_TIMEOUT = 60.0
NATIVE_CRASH_HINT = (
    "look for an index out of bounds, a large array on the stack, or a wrong `value`: sizes need it, and nothing else"
)


def default_memory_limit() -> float:
    return 0.5 * shared_memory_left()


class Worker:
    """A child process that is started on first use, and again after it dies or is stopped."""

    def __init__(
        self,
        threads: int = 1,
        timeout: float = DEFAULT_TIMEOUT,
        memory_limit: float | None = None,
        interpreter: Interpreter | None = None,
        holds_to_threads: bool = True,
        fork_servers: ForkServers | None = None,
    ) -> None:
        self.holds_to_threads = holds_to_threads
        """Whether a plugin fails if it uses more threads than it was given."""
        self.threads, self.timeout, self.interpreter, self.fork_servers = threads, timeout, interpreter, fork_servers
        self.memory_limit = default_memory_limit() if memory_limit is None else memory_limit
        self.life = object()
        """A token that stands for the present process, or the next one to start."""
        self.keeps_a_pool = False
        """Whether it has more threads than it was given, and so is held to that many cores."""
        self._numba_cache = fork_servers.numba_cache if fork_servers else new_numba_cache()
        self._pinned: list[int] = []
        self._process: Process | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        if not self.fork_servers:
            shutil.rmtree(self._numba_cache, ignore_errors=True)

    @property
    def pid(self) -> int:
        assert self._process is not None
        return self._process.pid

    def wait_for_its_threads(self) -> None:
        """Wait until its idle threads have stopped spinning. OpenMP's do so for milliseconds, into the next turn."""
        deadline = time.monotonic() + SPINNING_SECONDS
        while self.threads > 1 and running_threads(self.pid) and time.monotonic() < deadline:
            time.sleep(SPINNING_SECONDS / 200)

    def loaded_files(self) -> set[str]:
        """Return what the child has loaded so far, or nothing if it has ended."""
        with suppress(Failure):
            if self._process is not None:
                return set(self.call(loaded_files))
        return set()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`, run in the child."""
        self.begin(function, *arguments)
        return self.result()

    def begin(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, for `result` to wait for."""
        self._send("call", function, arguments)

    def hold(self, constructor: Callable[..., Any], *arguments: Any) -> None:
        """Build an object in the child and keep it there, in place of the last one."""
        self.begin_holding(constructor, *arguments)
        self.result()

    def begin_holding(self, constructor: Callable[..., Any], *arguments: Any) -> None:
        self._send("hold", constructor, arguments)

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of the held object."""
        self.begin_asking(method, *arguments)
        return self.result()

    def begin_asking(self, method: str, *arguments: Any) -> None:
        self._send("ask", method, arguments)

    def threads_running_during(self, method: str) -> int:
        """Count the threads that the child has on a core or waiting for one, for a fifth or more of a method's time."""
        assert self._process is not None
        self._send("ask", method, ())
        counts, deadline = [], time.monotonic() + WATCHED_SECONDS
        while not self._channel.has_message(0) and time.monotonic() < deadline:
            counts.append(running_threads(self._process.pid))
        self.result()
        return sorted(counts)[len(counts) * 4 // 5] if counts else 0

    def result(self) -> Any:
        value = self._receive(self.timeout)
        if isinstance(value, Failure):
            raise value
        return value

    def pin(self, cores: Sequence[int]) -> None:
        """Pin all its threads, since a library may keep a pool that no setting limits. Later ones inherit this."""
        if self._process is not None and self._pinned != list(cores):
            self._pinned = list(cores)
            # A dead child is reported by the next request.
            with suppress(OSError):
                for thread in os.listdir(f"/proc/{self._process.pid}/task"):
                    with suppress(OSError):
                        os.sched_setaffinity(int(thread), cores)

    def stop(self) -> None:
        if self._process is None:
            return
        try:
            # The whole group, since a plugin may have started processes of its own.
            os.killpg(self._process.pid, signal.SIGKILL)
        except (ProcessLookupError, PermissionError):
            self._process.kill()
        self._process.wait()
        self._process, self.life = None, object()
        self._channel.close()
        self._output.close()

    def start(self) -> None:
        """Launch the child without waiting for its own imports, so that several can make them at once."""
        if self._process is not None:
            return
        ours, theirs = socket.socketpair()
        self._channel = Channel(ours)
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        with theirs:
            self._process = launch(self.threads, self.interpreter, self.fork_servers, theirs, self._output)
        self._pinned = []
        self._ready, self._watched = False, psutil.Process(self._process.pid)

    def _send(self, verb: str, target: Any, arguments: tuple[Any, ...]) -> None:
        message = encode((self.timeout, IDLE_SHARE * self.memory_limit, verb, target, arguments))
        if verb == "ask" and self._process is None:
            raise Failure("crashed", "its process ended between two calls")
        self.start()
        if not self._ready:
            self._ready = bool(self._receive(START_SECONDS))
            self.call(move_numba_cache, self._numba_cache)
            if precisions := changed_precisions():
                self.call(set_precisions, precisions)
        try:
            self._channel.send(message)
        except OSError:
            raise self._death() from None

    def _receive(self, timeout: float) -> Any:
        deadline = time.monotonic() + timeout
        try:
            while True:
                answered = self._channel.has_message(POLL_SECONDS)
                if self._watched.memory_info().rss > self.memory_limit:
                    self.stop()
                    raise Failure("memory", f"passed the memory limit of {self.memory_limit / 2**30:.3g} GiB")
                if answered:
                    return decode(self._channel.receive())
                if self._is_overdue(deadline):
                    self.stop()
                    raise Failure("timeout", f"gave no answer within the time limit of {timeout:g} s")
        except (EOFError, OSError, psutil.Error):
            raise self._death() from None

    def _is_overdue(self, deadline: float) -> bool:
        return time.monotonic() > deadline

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
        if os.path.join("toolkit", "native") in place:
            # What a compiled kernel's runtime had to say comes before Python's own report.
            said = " ".join(takewhile(lambda line: not line.startswith("Fatal Python error"), lines)).strip()
            place = f"in the compiled kernel; {said[-300:] or NATIVE_CRASH_HINT}"
        cause = "its process ended" if code == UNKNOWN_CODE else f"exited with code {code}"
        if code < 0:
            cause = f"killed by {signal.Signals(-code).name} ({str(signal.strsignal(-code)).lower()})"
        return Failure("crashed", f"{cause}: {place}" if place else cause)


class ThisProcess:
    """A stand-in for a worker. It leaves the threads, cores and allocator of the process as they are."""

    threads = None
    life = True
    keeps_a_pool = False

    @property
    def pid(self) -> int:
        return os.getpid()

    def wait_for_its_threads(self) -> None:
        """Do nothing, since they are the user's."""

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise as_failure(error) from None

    def begin(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._result = self.call(function, *arguments)

    def result(self) -> Any:
        return self._result

    def begin_holding(self, constructor: Callable[..., Any], *arguments: Any) -> None:
        self.stop()
        self.held, self._result = self.call(constructor, *arguments), None

    def ask(self, method: str, *arguments: Any) -> Any:
        return self.call(getattr(self.held, method), *arguments)

    def begin_asking(self, method: str, *arguments: Any) -> None:
        self._result = self.ask(method, *arguments)

    def loaded_files(self) -> set[str]:
        return set()

    def pin(self, cores: Sequence[int]) -> None:
        """Do nothing, since the process is the user's."""

    def start(self) -> None:
        """Do nothing, since it is running."""

    def stop(self) -> None:
        self.held = None
