"""Compare two result files, and exit 1 on a significant slowdown."""

import argparse
from dataclasses import asdict
from pathlib import Path

from ..measuring.comparison import DEFAULT_THRESHOLD, caveats, compare
from ..measuring.results import load_results
from ..model.validation import positive_number
from ..reporting.table import Table, duration, number
from .console import show, warn


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", type=Path, metavar="OLD.json")
    parser.add_argument("new", type=Path, metavar="NEW.json")
    text = "the smallest slowdown that counts, as a fraction (default: %(default)s)"
    parser.add_argument("--threshold", type=float, default=DEFAULT_THRESHOLD, metavar="X", help=text)


def run(arguments: argparse.Namespace) -> int:
    old, new = load_results(arguments.old), load_results(arguments.new)
    changes = compare(old, new, positive_number("--threshold", arguments.threshold))
    warnings = caveats(old, new)
    for warning in warnings:
        warn(warning)
    table = Table(
        "Time per Σ, or per run. The verdict allows for a change of clock speed.",
        ["plugin", "workload", "old", "new", "new / old", "verdict"],
        [
            [
                change.name,
                change.workload,
                duration(change.old_seconds),
                duration(change.new_seconds),
                number(change.new_seconds and change.new_seconds / change.old_seconds, "{:.2f}"),
                change.verdict.upper() if change.regression else change.verdict,
            ]
            for change in changes
        ],
    )
    regressions = sum(change.regression for change in changes)
    data = {"regressions": regressions, "warnings": warnings, "changes": [asdict(change) for change in changes]}
    show(arguments, data, [table, f"{regressions} of {len(changes)} cells are slower or have failed."])
    return 1 if regressions else 0
