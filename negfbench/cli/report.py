"""Write saved results, asv's history or both as one HTML page that works offline."""

import argparse
from pathlib import Path
from typing import Any

from ..display import Block
from ..errors import InputError
from ..host.files import user_path
from ..reporting.authorship import is_report, is_timing_table
from ..reporting.history import regression_records, regressions
from ..reporting.page import write_page
from ..reporting.result_tables import export_csv
from ..results.asv_history import find_steps, read_history
from ..results.file import load_results
from .console import FORCE_HELP, add_fit_option, saved, show
from .outputs import Outputs


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=user_path, nargs="?", metavar="RESULTS.json", help="a file from `negfbench bench`")
    add(
        "--out", type=user_path, metavar="FILE.html", help="default: beside the results, or else negfbench-history.html"
    )
    add("--asv", type=user_path, metavar="DIR", help="show the history in an asv results folder, such as .asv/results")
    add("--figures", type=user_path, metavar="DIR", help="also write each figure as PNG, SVG and PDF")
    add("--csv", type=user_path, metavar="FILE.csv", help="also write the table as CSV")
    add("--force", action="store_true", help=FORCE_HELP)
    add_fit_option(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.results is None and (arguments.asv is None or arguments.csv):
        raise InputError("--csv needs a results file" if arguments.asv else "name a results file, --asv DIR or both")
    results = arguments.results and load_results(arguments.results)
    out = arguments.out or (arguments.results or Path("negfbench-history")).with_suffix(".html")
    if arguments.csv and arguments.csv.resolve() == out.resolve():
        raise InputError("--csv and --out name the same file")
    tables = [(arguments.csv, is_timing_table)] if arguments.csv else []
    with Outputs(arguments, [arguments.results]) as outputs:
        outputs.reserve([(out, is_report), *tables])
        write_page(results, out, arguments.asv, arguments.figures, arguments.fit, outputs.reserve)
        if arguments.csv:
            export_csv(results, arguments.csv)
    paths = [path for path in (out, arguments.figures, arguments.csv) if path]
    data: dict[str, Any] = {"files": [str(path) for path in paths]}
    found: list[Block] = []
    if arguments.asv:
        steps = find_steps(history := read_history(arguments.asv))
        data["regressions"], found = regression_records(steps), regressions(history, steps)
    show(arguments, data, [*found, saved(paths)])
    return 0
