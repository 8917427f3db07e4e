"""Run other programs, such that none of their processes outlives an interruption."""

import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from ..errors import Failed

LAST_LINES, LONGEST_LINE = 15, 300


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
