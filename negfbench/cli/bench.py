"""Time kernels and propagators, verifying what is timed."""

import argparse
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.files import require_writable
from ..host.team import Team
from ..measuring.conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET
from ..measuring.findings import findings
from ..measuring.passes import PROCESSES
from ..measuring.results import Results, load_results
from ..measuring.scaling import all_crossings, fits
from ..measuring.sweep import measure
from ..model.interactions import KINDS
from ..reporting.page import is_report, write_report
from ..reporting.result_tables import conditions, export_csv, failure_tables, scaling_tables, timing_tables
from .console import add_fit_option, add_overwrite_options, names, output_paths, progress_line, saved, show
from .workloads import CHOICES, add_workload_options, workload_arguments

OWN_CHOICES = ("kernels", "propagators", "processes")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--kernels", type=names, metavar="A,B", help="default: all that are installed")
    add("--propagators", type=names, metavar="A,B", help="names, or all (default: all, if nothing else is chosen)")
    add_workload_options(parser, f"{DEFAULT_SWEEP_BUDGET:g}, or {CHOSEN_SIZES_BUDGET:g} with --sizes")
    add("--processes", type=int, metavar="N", help=f"fresh processes that time each cell (default: {PROCESSES})")
    add_fit_option(parser)
    add("--verbose", action="store_true", help="print the full tables, as in the report")
    add("--out", type=Path, metavar="FILE.json", help="default: negfbench-results.json; report and plots go beside it")
    add("--csv", type=Path, metavar="FILE.csv", help="also write the table as CSV")
    add_overwrite_options(parser)
    parser.set_defaults(shared=True)


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    source = arguments.system and Path(arguments.system)
    stem, (out,), (exists,) = output_paths(arguments, "negfbench-results", ".json", team, protected=source)
    if arguments.csv:
        require_writable(arguments.csv)
        if arguments.csv.resolve() == out.resolve():
            raise InputError("--csv and --out name the same file")
    resume = arguments.resume and exists
    sweep = _sweep(arguments, load_results(out).settings if resume else {})
    try:
        with progress_line("timing", quiet=team.rank > 0) as progress:
            results = measure(**sweep, comm=arguments.comm, out=out, resume=resume, progress=progress)
    except KeyboardInterrupt as interrupt:
        if out.exists():
            interrupt.add_note(f"{out} holds what was measured; go on with --resume --out {out}")
        raise
    if team.rank:
        return 0
    paths = [out, *_plot(results, stem)]
    if arguments.csv:
        export_csv(results, arguments.csv)
        paths.append(arguments.csv)
    report = _report_path(stem, paths, reuse=arguments.resume or arguments.force)
    write_report(results, report, fit_range=arguments.fit)
    data = {
        **results.as_json(),
        "rows": results.rows(),
        "run_rows": results.run_rows(),
        "fits": [asdict(fit) for fit in fits(results, arguments.fit)],
        "crossings": [asdict(crossing) for crossing in all_crossings(results)],
        "report": str(report),
    }
    blocks = findings(results)
    if arguments.verbose:
        blocks += timing_tables(results) + scaling_tables(results, arguments.fit) + failure_tables(results)
    elif arguments.fit:
        blocks += scaling_tables(results, arguments.fit)
    show(arguments, data, [*blocks, f"{conditions(results)}\n{saved(paths)}\nThe full report is {report}"])
    return 1 if any(cell.failed for cell in results.timings()) else 0


def _sweep(arguments: argparse.Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `measure`. What is not said again is taken from the sweep that is resumed."""
    given = {name: value for name in OWN_CHOICES if (value := getattr(arguments, name)) is not None}
    sweep = {name: stored[name] for name in (*OWN_CHOICES, *CHOICES) if stored.get(name) is not None}
    sweep |= given | workload_arguments(arguments)
    if "propagators" not in sweep and sweep.keys() & {"case", "steps"}:
        sweep["propagators"] = ["all"]
    if not sweep.keys() & {"kernels", "interactions", "sizes", "batches", "propagators"}:
        sweep |= {"interactions": KINDS, "propagators": ["all"]}
    return sweep


def _report_path(stem: Path, written: list[Path], reuse: bool) -> Path:
    """Beside the results, and in place of another page only if that is a report and `reuse` allows it."""
    paths = (stem.with_name(f"{stem.name}{f'-{number}' if number > 1 else ''}.html") for number in count(1))
    return next(path for path in paths if path not in written and (not path.exists() or (reuse and is_report(path))))


def _plot(results: Results, stem: Path) -> list[Path]:
    from ..reporting.result_figures import propagator_figure, sweep_figure
    from ..reporting.style import save_figure

    drawn = [figure for figure in (sweep_figure(results, "scaling"), propagator_figure(results)) if figure]
    stems = (stem, stem.with_name(f"{stem.name}-propagators"))
    return [path for figure, each in zip(drawn, stems, strict=False) for path in save_figure(figure, each)]
