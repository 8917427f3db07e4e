"""What all commands share: option types, output paths, messages and progress."""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from ..display import as_text
from ..errors import InputError
from ..host.files import require_writable
from ..host.team import Team
from ..model.conventions import ORDERS


class Failed(Exception):
    """A command that could not finish, although its input was sound."""

    def __init__(self, message: str, code: int = 1) -> None:
        super().__init__(message)
        self.code = code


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


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--symmetry", type=int, choices=(4, 8), help="of a FCIDUMP file (default: from its listing)")
    parser.add_argument("--order", choices=list(ORDERS), help="index order of the integrals in a .npz file")


def output_paths(
    arguments: argparse.Namespace,
    name: str,
    suffix: str,
    team: Team,
    tags: Sequence[str] = ("",),
    protected: Path | None = None,
) -> tuple[Path, list[Path], list[bool]]:
    """The stem of a command's files, the result for each tag, and whether each exists. None is overwritten unasked.

    Without --out, results are numbered name, name-2, ..., and --resume and --force mean the last of them.
    """

    def results(stem: Path) -> list[Path]:
        return [stem.with_name(f"{stem.name}{tag}{suffix}") for tag in tags]

    def taken(stem: Path) -> bool:
        return any(path.exists() for path in results(stem))

    def side_files(stem: Path) -> list[Path]:
        return [path for side in (".png", ".csv") if (path := stem.with_name(stem.name + side)).exists()]

    reuse = arguments.resume or arguments.force
    if arguments.out is None:
        stems = (Path(f"{name}-{number}" if number > 1 else name) for number in count(1))
        used = [*takewhile(lambda stem: taken(stem) or side_files(stem), stems)]
        ours = [stem for stem in used if taken(stem)]
        stem = ours[-1] if reuse and ours else Path(f"{name}-{len(used) + 1}" if used else name)
    else:
        if arguments.out.is_dir() or arguments.out.suffix.lower() in (".png", ".csv"):
            raise InputError(f"--out names the {suffix} file, not a folder, plot or table; those go beside it")
        stem, suffix = arguments.out.with_suffix(""), arguments.out.suffix
    # Rank 0 decides, and no rank writes before all have looked.
    stem, exists = team.everyone((stem, [path.exists() and path.stat().st_size > 0 for path in results(stem)]))[0]
    for path, there in zip(results(stem), exists, strict=True):
        require_writable(path)
        if protected and path.resolve() == protected.resolve():
            raise InputError(f"{path} is the input; choose another --out")
        if there and not reuse:
            raise InputError(f"{path} exists; go on with it (--resume), overwrite it (--force) or choose another --out")
    return stem, results(stem), exists


def complain(message: str) -> None:
    print(f"negfbench: {message}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    complain(f"warning: {message}")


def show(arguments: argparse.Namespace, data: Any, blocks: Iterable[object]) -> None:
    """Print `data` for programs or `blocks` for people."""
    print(json.dumps(data, indent=1) if arguments.json else as_text(blocks), flush=True)


def saved(paths: Iterable[Path]) -> str:
    return "Saved " + ", ".join(map(str, paths))


@contextmanager
def progress_line(label: str, quiet: bool = False) -> Iterator[Callable[[int, int], None]]:
    """A `progress(done, total)` that draws on standard error, and only on a terminal."""
    terminal, start, drawn = sys.stderr.isatty() and not quiet, time.monotonic(), 0.0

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
