"""Check kernels against the literal formula and one another, and propagators against conservation laws."""

import argparse
from dataclasses import asdict

from ..measuring.conformance.report import check
from ..timing.worker import DEFAULT_TIMEOUT
from .console import kernel_names, names, progress_line, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kernels", type=kernel_names, metavar="A,B", help="check only these names or files")
    parser.add_argument("--propagators", type=names, metavar="A,B", help="check only these propagators")
    parser.add_argument("--timeout", type=float, default=DEFAULT_TIMEOUT, metavar="S", help="limit per check")
    parser.add_argument("--verbose", action="store_true", help="list every check with what it measured")


def run(arguments: argparse.Namespace) -> int:
    with progress_line("checking") as progress:
        checks = check(arguments.kernels, arguments.propagators, timeout=arguments.timeout, progress=progress)
    show(arguments, {"ok": checks.ok, "checks": [asdict(each) for each in checks]}, checks._blocks(arguments.verbose))
    return 0 if checks.ok else 1
