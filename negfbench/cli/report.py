"""Write saved results, asv's history or both as one HTML page that works offline."""

import argparse
from pathlib import Path

from ..errors import InputError
from ..host.files import require_writable
from ..measuring.results import load_results
from ..reporting.page import write_report
from ..reporting.result_tables import export_csv
from .console import add_fit_option, saved, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=Path, nargs="?", metavar="RESULTS.json", help="a file from `negfbench bench`")
    add("--out", type=Path, metavar="FILE.html", help="default: beside the results, or else negfbench-history.html")
    add("--asv", type=Path, metavar="DIR", help="show the history in an asv results folder, such as .asv/results")
    add("--figures", type=Path, metavar="DIR", help="also write each figure as PNG, SVG and PDF")
    add("--csv", type=Path, metavar="FILE.csv", help="also write the table as CSV")
    add_fit_option(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.results is None and (arguments.asv is None or arguments.csv):
        raise InputError("--csv needs a results file" if arguments.asv else "name a results file, --asv DIR or both")
    results = arguments.results and load_results(arguments.results)
    out = arguments.out or (arguments.results or Path("negfbench-history")).with_suffix(".html")
    for path in filter(None, (out, arguments.csv)):
        require_writable(path)
        if results and path.resolve() == arguments.results.resolve():
            raise InputError(f"writing {path} would overwrite the results; choose another name")
    write_report(results, out, asv=arguments.asv, figure_folder=arguments.figures, fit_range=arguments.fit)
    if arguments.csv:
        export_csv(results, arguments.csv)
    paths = [path for path in (out, arguments.figures, arguments.csv) if path]
    show(arguments, {"files": [str(path) for path in paths]}, [saved(paths)])
    return 0
