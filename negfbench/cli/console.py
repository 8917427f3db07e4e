"""What all commands share: option types, output paths, messages and progress."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..running.files import require_writable, unused_path


def names(text: str) -> list[str]:
    found = [name.strip() for name in text.split(",") if name.strip()]
    if not found:
        raise argparse.ArgumentTypeError("expected names separated by commas")
    return found


def integers(text: str) -> list[int]:
    try:
        return [int(item) for item in names(text)]
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 8,16, got {text!r}") from None


def size_range(text: str) -> tuple[int, int]:
    bounds = integers(text)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise argparse.ArgumentTypeError(f"expected a smaller and a larger size such as 14,24, got {text!r}")
    return bounds[0], bounds[1]


def add_fit_option(parser: argparse.ArgumentParser) -> None:
    text = "range of N_b for the exponent (default: each kernel's four largest sizes)"
    parser.add_argument("--fit", type=size_range, metavar="MIN,MAX", help=text)


def add_overwrite_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--resume", action="store_true", help="go on with the file named by --out")
    group.add_argument("--force", action="store_true", help="overwrite the file named by --out")


def output_path(arguments: argparse.Namespace, stem: str, suffix: str) -> Path:
    """Where a result goes. An existing one is never overwritten unasked."""
    path: Path | None = arguments.out
    if path is None:
        path = Path(stem + suffix) if arguments.resume or arguments.force else unused_path(stem, suffix)
    require_writable(path)
    if path.suffix.lower() in (".png", ".csv"):
        raise InputError(f"--out names the {suffix} file; plots and tables are written beside it")
    if path.exists() and path.stat().st_size and not (arguments.resume or arguments.force):
        raise InputError(f"{path} exists; go on with it (--resume), overwrite it (--force) or choose another --out")
    return path


def complain(message: str) -> None:
    print(f"negfbench: {message}", file=sys.stderr)


def warn(message: str) -> None:
    complain(f"warning: {message}")


def show(arguments: argparse.Namespace, data: Any, blocks: Iterable[object]) -> None:
    """Print `data` for programs or `blocks` for people."""
    print(json.dumps(data, indent=1) if arguments.json else "\n\n".join(map(str, blocks)), flush=True)


def saved(paths: Iterable[Path]) -> str:
    return "Saved " + ", ".join(map(str, paths))


@contextmanager
def progress_line(label: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress(done, total)` that draws on standard error, and only on a terminal."""
    terminal, start, drawn = sys.stderr.isatty(), time.monotonic(), 0.0

    def progress(done: int, total: int) -> None:
        nonlocal drawn
        if terminal and (now := time.monotonic()) - drawn > 0.1:
            drawn = now
            bar = "#" * (30 * done // max(total, 1))
            print(f"\r{label} [{bar:<30}] {done}/{total}, {now - start:.0f} s", end="", file=sys.stderr, flush=True)

    try:
        yield progress
    finally:
        if terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
