"""Write saved results, asv's history or both as one HTML page that works offline, or as Markdown."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..harness.history.report import history_record, regressions
from ..harness.history.steps import find_steps
from ..harness.history.stored import read_history
from ..harness.page import write_page
from ..harness.results.file import load_results
from ..harness.results.tables import export_csv, labelled, side_by_side
from ..host.files import user_path
from ..host.outputs import Outputs, is_report, is_timing_table
from .console import FORCE_HELP, add_fit_option, saved, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        type=user_path,
        nargs="*",
        metavar="RESULTS.json",
        help="from `negfbench bench`, one for each machine",
    )
    add(
        "--out",
        type=user_path,
        metavar="FILE.html",
        help="or FILE.md for Markdown (default: beside the first results, or else negfbench-history.html)",
    )
    text = "show the history in an asv results folder, such as .asv/results; repeat it for several"
    add("--asv", type=user_path, action="append", default=[], metavar="DIR", help=text)
    add("--figures", type=user_path, metavar="DIR", help="also write each figure as PNG, SVG and PDF")
    add("--csv", type=user_path, metavar="FILE.csv", help="also write the table as CSV")
    add("--force", action="store_true", help=FORCE_HELP)
    add_fit_option(parser)


def run(arguments: argparse.Namespace) -> int:
    if not arguments.results and not arguments.asv:
        raise InputError("name a results file, --asv DIR or both")
    if arguments.csv and not arguments.results:
        raise InputError("--csv needs a results file")
    sweeps, history = labelled([load_results(path) for path in arguments.results]), read_history(*arguments.asv)
    steps = find_steps(history)
    out = arguments.out or next(iter(arguments.results), Path("negfbench-history")).with_suffix(".html")
    if arguments.csv and arguments.csv.resolve() == out.resolve():
        raise InputError("--csv and --out name the same file")
    tables = [(arguments.csv, is_timing_table)] if arguments.csv else []
    with Outputs(arguments.results, force=arguments.force) as outputs:
        outputs.reserve([(out, is_report), *tables])
        write_page(sweeps, history, steps, out, outputs, arguments.figures, arguments.fit)
        if arguments.csv:
            export_csv(list(sweeps.values()), arguments.csv)
    paths = [path for path in (out, arguments.figures, arguments.csv) if path]
    data: dict[str, Any] = {"files": [str(path) for path in paths]}
    found = side_by_side(sweeps)
    if history.order:
        data |= history_record(history, steps)
        found += regressions(history, steps)
    show(arguments, data, [*found, saved(paths)])
    return 0
