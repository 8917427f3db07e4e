"""A progress bar for a terminal or a notebook."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..arguments import Progress

BAR_LENGTH = 30
SECONDS_BETWEEN_DRAWINGS = 0.1


@contextmanager
def progress_line(label: str, quiet: bool = False) -> Iterator[Progress]:
    """It draws on standard error, unless that is a file or a pipe."""
    is_watched = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    start, drawn, width = time.monotonic(), 0.0, 0

    def progress(done: int, total: int) -> None:
        nonlocal drawn, width
        if is_watched and not quiet and (now := time.monotonic()) - drawn > SECONDS_BETWEEN_DRAWINGS:
            bar = "#" * (BAR_LENGTH * done // max(total, 1))
            line = f"{label} [{bar:<{BAR_LENGTH}}] {done}/{total}, {now - start:.0f} s"
            drawn, width = now, max(width, len(line))
            print(f"\r{line}", end="", file=sys.stderr, flush=True)

    try:
        yield progress
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
