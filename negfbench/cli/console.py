"""What the commands share: their common options, and how they print."""

import argparse
import ctypes
import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from ..display import Block, as_markdown, as_text
from ..errors import InputError
from ..harness.workers.worker import DEFAULT_TIMEOUT
from ..host.ranks import Team
from ..model.conventions import ORDERS
from ..physics.inputs.sources import Reading, load_system
from ..suites.choosing import suite_choices

FORCE_HELP = "overwrite the files that are in the way"

CONDITIONS = ("threads", "seed", "budget")
MOST_SUMMARY_ROWS = 15


def names(text: str) -> list[str]:
    found = [name.strip() for name in text.split(",") if name.strip()]
    if not found:
        raise argparse.ArgumentTypeError("expected names separated by commas")
    return found


def names_or_files(text: str) -> list[str]:
    """Split at commas as `names` does, but keep the commas and outer spaces in the name of an existing file."""
    parts, found = text.split(","), list[str]()
    while parts:
        length = next((n for n in range(len(parts), 0, -1) if os.path.isfile(",".join(parts[:n]))), 0)
        found.append(",".join(parts[:length]) if length else parts[0].strip())
        del parts[: length or 1]
    return [name for name in found if name] or names("")


def integers(text: str) -> list[int]:
    try:
        return [int(item) for item in names(text)]
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"expected whole numbers such as 8,16, got {text!r}") from None


def numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 0.5,1, got {text!r}") from None


def scanned_values(text: str) -> tuple[str, list[str]]:
    name, equals, values = text.partition("=")
    if not (equals and name.strip()):
        raise argparse.ArgumentTypeError(f"expected a name with its values, such as threads=1,2, got {text!r}")
    return name.strip(), [value.strip() for value in values.split(",")]


def size_range(text: str) -> tuple[int, int]:
    bounds = integers(text)
    if len(bounds) != 2 or bounds[0] >= bounds[1]:
        raise argparse.ArgumentTypeError(f"expected a smaller and a larger size such as 14,24, got {text!r}")
    return bounds[0], bounds[1]


def add_benchmark_option(parser: argparse.ArgumentParser) -> None:
    text = "what is computed: a name from `negfbench plugins`, or a .py file (default: as the other options imply)"
    parser.add_argument("--benchmark", type=names_or_files, metavar="NAME", help=text)


def add_fit_option(parser: argparse.ArgumentParser) -> None:
    text = "range of sizes for the exponent (default: each kernel's four largest sizes)"
    parser.add_argument("--fit", type=size_range, metavar="MIN,MAX", help=text)


def add_overwrite_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--resume", action="store_true", help="go on with the file named by --out")
    group.add_argument("--force", action="store_true", help=FORCE_HELP)


def add_file_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--symmetry", type=int, choices=(4, 8), help="of the integrals (default: from the file)")
    parser.add_argument("--order", choices=list(ORDERS), help="index order of the integrals (a .npz file needs it)")
    parser.add_argument("--spin-orbitals", action="store_true", help="for an open-shell or unrestricted file")
    parser.add_argument("--spinors", action="store_true", help="for a FCIDUMP file whose orbitals mix the spins")
    parser.add_argument("--spin", type=int, metavar="N", help="N↑ − N↓, in place of the file's own")


def file_reading(arguments: argparse.Namespace) -> Reading:
    return Reading(arguments.symmetry, arguments.order, arguments.spin_orbitals, arguments.spinors, arguments.spin)


def complain(message: str) -> None:
    print(f"negfbench: {message}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    complain(f"warning: {message}")


def show(arguments: argparse.Namespace, data: Any, blocks: Iterable[object]) -> None:
    """Print `data` for programs or `blocks` for people."""
    print(json.dumps(data, indent=1) if arguments.json else as_text(blocks), flush=True)


def show_summary(blocks: Iterable[Block]) -> None:
    print(as_markdown(blocks, MOST_SUMMARY_ROWS), flush=True)


def saved(paths: Iterable[Path]) -> str:
    return "Saved " + ", ".join(map(str, paths))


def reserve_standard_output() -> None:
    """Send what compiled code prints to standard error for good, since Fortran may hold its lines until the exit."""
    if sys.stdout is sys.__stdout__ and sys.stdout and sys.stderr:
        sys.stdout.flush()
        sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding)  # noqa: SIM115
        os.dup2(2, 1)


@contextmanager
def prints_to_stderr(active: bool) -> Iterator[None]:
    """Keep what a plugin prints, from Python or from compiled code, out of the JSON."""
    if not active:
        yield
        return
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(original, 1)
        os.close(original)


def choice_names() -> list[str]:
    """Return the names of the options that `measure` and `versus` take as keywords, and that results store."""
    return ["benchmark", "sizes", *(choice.name for choice in suite_choices()), *CONDITIONS]


def add_workload_options(parser: argparse.ArgumentParser, default_budget: str, may_scan: bool = False) -> None:
    add = parser.add_argument
    add_benchmark_option(parser)
    add("--sizes", type=integers, metavar="8,16", help="basis sizes N_b, or the sizes of your benchmark")
    for choice in suite_choices():
        kind = {str: names, int: integers, float: numbers}[choice.kind] if choice.is_list else choice.kind
        bare: dict[str, Any] = {} if choice.when_bare is None else {"nargs": "?", "const": choice.when_bare}
        add(f"--{choice.name}", type=kind, metavar=choice.metavar, help=choice.help, **bare)
    add("--system", metavar="FILE", help="in place of --interactions: the system of a FCIDUMP, .npz or case file")
    add_file_options(parser)
    text = "default: 1" + "; several, as in 1,2, are scanned" * may_scan
    add("--threads", type=integers if may_scan else int, metavar="N", help=text)
    add("--seed", type=int, metavar="N", help="default: 0")
    text = f"skip a kernel where one call would take well over this (default: {default_budget})"
    add("--budget", type=float, metavar="S", help=text)
    text = f"stop a longer call (default: 12 budgets, or 72 where runs are timed, but at least {DEFAULT_TIMEOUT:g})"
    add("--timeout", type=float, metavar="S", help=text)
    add("--memory-limit", type=float, metavar="GIB", help="stop a kernel that uses more (default: half of free)")


def workload_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the workload options that were given, as keywords for `measure` and `versus`."""
    given = {name: value for name in choice_names() if (value := getattr(arguments, name)) is not None}
    if arguments.system:
        if "interactions" in given or "sizes" in given:
            raise InputError("--system fixes the interaction and its size; leave out --interactions and --sizes")
        system = load_system(arguments.system, file_reading(arguments))
        for note in system.notes if Team(arguments.comm).rank == 0 else ():
            complain(note)
        given["interactions"] = {Path(arguments.system).name: system}
    return given | {"timeout": arguments.timeout, "memory_limit_gib": arguments.memory_limit}
