"""The command line. Each command is a module with `configure(parser)` and `run(arguments)`."""

import argparse
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from ..errors import InputError
from . import bench, check, compare, new_plugin, paper, plugins, report, run
from .console import complain, warn

COMMANDS = {
    "plugins": plugins,
    "check": check,
    "bench": bench,
    "run": run,
    "paper": paper,
    "report": report,
    "compare": compare,
    "new-plugin": new_plugin,
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> Parser:
    parser = Parser(prog="negfbench", description="Check, time and use second-Born kernels and NEGF propagators.")
    parser.add_argument("--version", action="version", version=f"negfbench {version('negfbench')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        # Abbreviations would stop working as soon as a later release added a similar option.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.configure(command)
        command.add_argument("--json", action="store_true", help="print JSON instead of tables")
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 for success, 1 for a failed check, run or regression, 2 for bad input, 128 + n after signal n."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            arguments = build_parser().parse_args(argv)
            return int(arguments.command(arguments))
    except InputError as error:
        complain(str(error))
        return 2
    except BrokenPipeError:
        # The reader has had enough, as with `| head`. Python would try to flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    except KeyboardInterrupt as interrupt:
        complain("; ".join(["interrupted", *getattr(interrupt, "__notes__", [])]))
        return 128 + signal.SIGINT
