"""Check kernels against their benchmark's reference, and propagators against conservation laws."""

import argparse
from dataclasses import asdict

from ..api import check
from ..harness.workers.worker import DEFAULT_TIMEOUT
from ..host.progress import progress_line
from .console import add_benchmark_option, names_or_files, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kernels", type=names_or_files, metavar="A,B", help="check only these names or files")
    parser.add_argument("--propagators", type=names_or_files, metavar="A,B", help="likewise")
    add_benchmark_option(parser)
    text = f"the seconds that each check may take (default: {DEFAULT_TIMEOUT:g})"
    parser.add_argument("--timeout", type=float, default=DEFAULT_TIMEOUT, metavar="S", help=text)
    parser.add_argument("--verbose", action="store_true", help="list every check with what it measured")


def run(arguments: argparse.Namespace) -> int:
    with progress_line("checking") as progress:
        chosen = {name: getattr(arguments, name) for name in ("kernels", "propagators", "benchmark", "timeout")}
        checks = check(**chosen, progress=progress)
    show(arguments, {"ok": checks.ok, "checks": [asdict(each) for each in checks]}, checks._blocks(arguments.verbose))
    return 0 if checks.ok else 1
