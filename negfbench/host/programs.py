"""Run other programs so that none outlives us, and notice foreign code that ends our own process."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from os import _exit as exit_at_once
from pathlib import Path
from typing import Any

import psutil

from ..errors import Failed
from .memory import glibc

LAST_LINES, LONGEST_LINE = 15, 300

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@contextmanager
def running(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Start a program, and wait for it after the block. If that is interrupted, kill it and all its children."""
    # In a session of its own, Ctrl-C does not end it before its children can be listed.
    with _ending_on_signals(), subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
            process.wait()
        except BaseException:
            _kill_tree(process.pid)
            raise


def _kill_tree(pid: int) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        # Stopped, it starts no further child.
        process.suspend()
        for child in process.children():
            _kill_tree(child.pid)
        process.kill()


def run_logged(command: Sequence[str], folder: Path, environment: Mapping[str, str], log: Path) -> int:
    """Run a program with all that it prints going to the file `log`, and return its exit code."""
    with log.open("wb") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        with running(command, cwd=folder, env=environment, **streams) as process:
            pass
    return process.returncode


def last_lines(log: str) -> str:
    lines = [line.rstrip()[:LONGEST_LINE] for line in log.splitlines() if line.strip()]
    return "\n".join(f"    {line}" for line in lines[-LAST_LINES:])


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Turn the signals of a scheduler or of a closed terminal into an error, on whose way out the program is ended."""

    def end(number: int, _: object) -> None:
        raise Failed(f"stopped by {signal.Signals(number).name}", 128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [each for each in (signal.SIGTERM, signal.SIGHUP) if is_main and signal.getsignal(each) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def failing_on_exit(last_words: Callable[[], str]) -> Iterator[None]:
    """If `os._exit` or, with glibc, C's `exit` is called in the block, say the last words and exit with 1."""
    is_armed, process = True, os.getpid()

    def fail() -> None:
        # A child that was forked in the block may end as it likes.
        if is_armed and os.getpid() == process:
            try:
                print(f"negfbench: {last_words()}", file=sys.__stderr__, flush=True)
                sys.stdout.flush()
            except BaseException:
                traceback.print_exc(file=sys.__stderr__)
            finally:
                exit_at_once(1)

    with _before_exit_of_python(fail), _before_exit_of_c(fail):
        try:
            yield
        finally:
            is_armed = False


@contextmanager
def _before_exit_of_python(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler` before any `os._exit` in the block. That runs no exit handlers, so it is wrapped."""
    original = os._exit

    def wrapped(status: int) -> None:
        handler()
        original(status)

    os._exit = wrapped  # type: ignore[assignment]
    try:
        yield
    finally:
        os._exit = original


@contextmanager
def _before_exit_of_c(handler: Callable[[], None]) -> Iterator[None]:
    if not (libc := glibc()):
        yield
        return
    callback, owner = _Handler(lambda _: handler()), ctypes.byref(ctypes.c_int())
    libc["__cxa_atexit"](callback, None, owner)
    try:
        yield
    finally:
        # This calls the handler and takes it away. Left in place, it would be called after Python has gone.
        libc["__cxa_finalize"](owner)
