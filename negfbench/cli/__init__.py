"""The command line. Each command is a module with `configure(parser)` and `run(arguments)`."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from importlib.metadata import version
from itertools import takewhile
from typing import Any, NoReturn

from ..errors import Failed, InputError, PhysicsWarning
from ..host.programs import failing_on_exit
from ..host.ranks import world
from . import bench, check, compare, history, new_plugin, paper, plugins, profile, report, run, versus
from .console import complain, reserve_standard_output, warn

# How long a rank that failed waits for the others to fail too, before it ends the job.
GRACE_SECONDS = 3.0

Exit = tuple[int, str | None]
"""An exit code, and the message that goes with it."""

COMMANDS = {
    "plugins": plugins,
    "check": check,
    "bench": bench,
    "versus": versus,
    "profile": profile,
    "run": run,
    "paper": paper,
    "history": history,
    "report": report,
    "compare": compare,
    "new-plugin": new_plugin,
}


def run_on_all_ranks(comm: Any, command: Callable[[], Exit]) -> int:
    """Run a command on all ranks, with only rank 0 printing. Abort the job if some fail while others wait for them."""
    # On its own communicator, the final meeting cannot be taken for a call that the others are stuck in.
    meeting, rank = comm.Dup(), comm.Get_rank()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if rank else sys.stdout):
        code, message = command()
    arrival, deadline = meeting.Ibarrier(), time.monotonic() + GRACE_SECONDS
    while not arrival.Test():
        if message and time.monotonic() > deadline:
            complain(f"rank {rank}: {message}")
            # The launcher needs a moment to pass the message on.
            time.sleep(0.2)
            comm.Abort(code)
        time.sleep(0.01)
    exits = meeting.allgather((code, message))
    if rank == 0:
        for text in dict.fromkeys(text for _, text in exits if text):
            complain(text)
    meeting.Barrier()
    return int(max(code for code, _ in exits))


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> Parser:
    parser = Parser(
        prog="negfbench", description="Check, time and use NEGF kernels and propagators, and your own operations."
    )
    parser.add_argument("--version", action="version", version=f"negfbench {version('negfbench')}")
    _add_launch_options(parser)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        # Abbreviations would stop working as soon as a later release added a similar option.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.configure(command)
        formats = command.add_mutually_exclusive_group()
        formats.add_argument("--json", action="store_true", help="print JSON instead of tables")
        if module in (versus, history, compare):
            formats.add_argument("--markdown", action="store_true", help="print a short summary for a pull request")
        _add_launch_options(command)
        command.set_defaults(command=module.run)
    return parser


def _add_launch_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--serial", action="store_true", help="run alone, whatever launcher the environment shows")
    group.add_argument("--mpi", action="store_true", help="join MPI, though the environment shows no launcher")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 for success, 1 for a failed check, run or regression, 2 for bad input, 128 + n after signal n."""
    if argv is None:
        # Collecting the cycles of numba and matplotlib on the way out takes a quarter of a short command's time.
        atexit.register(gc.freeze)
        if "--json" in sys.argv[1:]:
            reserve_standard_output()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # Only rank 0 may speak of a bad command line, so the ranks are found before it is parsed.
    words = list(takewhile(lambda word: word != "--", sys.argv[1:] if argv is None else argv))
    alone = not {"--serial", "--version", "--help", "-h"}.isdisjoint(words)
    use_mpi = True if "--mpi" in words else None
    try:
        comm, launch_error = world(False if alone else use_mpi), None
    except InputError as error:
        comm, launch_error = None, error
    if comm is not None:
        return run_on_all_ranks(comm, lambda: _exit_of(argv, comm))
    code, message = _exit_of(argv, None, launch_error)
    if message:
        complain(message)
    return code


def _run_command(arguments: argparse.Namespace) -> int:
    ended = "a plugin ended the process before the command was done"
    try:
        with failing_on_exit(lambda: ended):
            return int(arguments.command(arguments))
    except SystemExit:
        raise Failed(ended) from None


def _exit_of(argv: Sequence[str] | None, comm: Any, launch_error: InputError | None = None) -> Exit:
    rank = 0 if comm is None else comm.Get_rank()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: None if rank else warn(str(message))
            warnings.simplefilter("always", PhysicsWarning)
            arguments = build_parser().parse_args(argv, argparse.Namespace(comm=comm))
            if launch_error and "shared" in arguments:
                raise launch_error
            # A command that ranks cannot share runs once.
            if rank > 0 and "shared" not in arguments:
                return 0, None
            return _run_command(arguments), None
    except InputError as error:
        return 2, str(error)
    except Failed as failure:
        return failure.code, str(failure)
    except MemoryError:
        return 1, "out of memory; choose a smaller basis or fewer steps, or raise the job's limit"
    except BrokenPipeError:
        # The reader has had enough, as with `| head`. Python would try to flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE, None
    except OSError as error:
        return 1, f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except KeyboardInterrupt as interrupt:
        return 128 + signal.SIGINT, "; ".join(["interrupted", *getattr(interrupt, "__notes__", [])])
    except (Exception, SystemExit) as error:
        if comm is None:
            raise
        # A rank that died of this would leave the others waiting.
        return (0, None) if isinstance(error, SystemExit) and not error.code else (1, traceback.format_exc().strip())
