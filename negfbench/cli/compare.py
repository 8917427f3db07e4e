"""Compare two result files, and exit 1 if a cell is slower, has failed or is no longer timed."""

import argparse
from dataclasses import asdict
from pathlib import Path

from ..display import Alert
from ..harness.results.comparison import DEFAULT_THRESHOLD, compare
from .console import show, show_summary, warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", type=Path, metavar="OLD.json")
    parser.add_argument("new", type=Path, metavar="NEW.json")
    text = "the smallest slowdown that counts, as a fraction (default: %(default)s)"
    parser.add_argument("--threshold", type=float, default=DEFAULT_THRESHOLD, metavar="X", help=text)
    parser.add_argument("--verbose", action="store_true", help="list every cell, not only those that changed")


def run(arguments: argparse.Namespace) -> int:
    changes = compare(arguments.old, arguments.new, arguments.threshold)
    for warning in changes.warnings:
        warn(warning)
    data = {
        "regressions": sum(change.regression for change in changes),
        "warnings": changes.warnings,
        "changes": [asdict(change) for change in changes],
    }
    if arguments.markdown:
        answer, *tables = changes._blocks(arguments.verbose)
        show_summary(
            [answer if changes.ok else Alert(answer), *(f"Note: {each}." for each in changes.warnings), *tables]
        )
    else:
        show(arguments, data, changes._blocks(arguments.verbose))
    return 0 if changes.ok else 1
