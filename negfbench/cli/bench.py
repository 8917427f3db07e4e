"""Time kernels and propagators, verifying what is timed."""

import argparse
from dataclasses import asdict
from typing import Any

from ..api.choosing import GENERAL_CHOICES, built_in_suites, suite_choices, with_project_defaults
from ..api.measure import measure
from ..errors import Failed, InputError
from ..harness.conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET
from ..harness.passes import PROCESSES
from ..host.files import user_path
from ..host.progress import progress_line
from ..host.team import Team
from ..reporting.authorship import is_figure, is_report, is_timing_table
from ..reporting.page import write_report
from ..reporting.result_tables import conditions, export_csv, failure_tables, scaling_tables, timing_tables
from ..reporting.sweep_plots import save_plots, saved_plot_endings
from ..results.file import load_results
from ..results.findings import findings
from ..results.scaling import all_crossings, fits
from ..storing.outputs import NamedOutputs
from .console import add_fit_option, add_overwrite_options, names_or_files, saved, show
from .workloads import add_workload_options, choice_names, workload_arguments

OWN_CHOICES = ("kernels", "propagators", "processes")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "names or files, with any :OPTION=VALUE and @REVISION (default: all but stochastic ones)"
    add("--kernels", type=names_or_files, metavar="A,B", help=text)
    add(
        "--propagators",
        type=names_or_files,
        metavar="A,B",
        help="likewise, or all (default: all, if nothing is chosen)",
    )
    chosen = "with --sizes, --steps, --system, a case in --interactions, or a benchmark of your own"
    add_workload_options(parser, f"{DEFAULT_SWEEP_BUDGET:g}, or {CHOSEN_SIZES_BUDGET:g} {chosen}")
    add("--processes", type=int, metavar="N", help=f"fresh processes that time each cell (default: {PROCESSES})")
    add_fit_option(parser)
    add("--verbose", action="store_true", help="print the full tables, as in the report")
    add(
        "--out",
        type=user_path,
        metavar="FILE.json",
        help="default: negfbench-results.json; report and plots go beside it",
    )
    add("--csv", type=user_path, metavar="FILE.csv", help="also write the table as CSV")
    add_overwrite_options(parser)
    parser.set_defaults(shared=True)


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    inputs = [arguments.system and user_path(arguments.system)]
    with NamedOutputs(arguments.out, inputs, team, force=arguments.force, resume=arguments.resume) as outputs:
        files = outputs.results("negfbench-results", ".json")
        stem, (out,), (resume,) = files.stem, files.results, files.resumed
        if arguments.csv and arguments.csv.resolve() == out.resolve():
            raise InputError("--csv and --out name the same file")
        plots = [(stem.with_name(f"{stem.name}{ending}.png"), is_figure) for ending in saved_plot_endings()]
        tables = [(arguments.csv, is_timing_table)] if arguments.csv else []
        outputs.reserve(plots + tables)
        sweep = _sweep(arguments, load_results(out).settings if resume else {})
        # `measure` claims it itself.
        outputs.release(out)
        saving = {"out": out, "resume": resume, "force": arguments.force}
        try:
            with progress_line("timing", quiet=team.rank > 0) as progress:
                results = measure(**sweep, comm=arguments.comm, **saving, progress=progress)
        except KeyboardInterrupt as interrupt:
            if out.exists():
                interrupt.add_note(f"{out} holds what was measured; go on with --resume --out {out}")
            raise
        if team.rank:
            return 0
        paths = [out, *save_plots(results, stem, outputs.place)]
        for table in tables:
            paths.append(outputs.place(*table))
            export_csv([results], paths[-1])
        # Another page is replaced only if it is a report and the sweep is too.
        replaceable = is_report if arguments.resume or arguments.force else lambda path: False
        report = outputs.place(stem.with_name(f"{stem.name}.html"), replaceable, quietly=True)
        outputs.release(report)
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
    if any(cell.failed for cell in results.timings()):
        return 1
    if not any(cell.ok for cell in results.timings()):
        raise Failed(f"nothing was timed: {results.timings()[0].detail}")
    return 0


def _sweep(arguments: argparse.Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `measure`. What is not said again is taken from the sweep that is resumed."""
    sweep = {name: stored[name] for name in (*OWN_CHOICES, *choice_names()) if stored.get(name) is not None}
    sweep |= {name: value for name in OWN_CHOICES if (value := getattr(arguments, name)) is not None}
    sweep |= workload_arguments(arguments)
    choices = {*GENERAL_CHOICES, *(choice.name for choice in suite_choices())}
    benchmark, kernels = with_project_defaults(sweep.get("benchmark"), sweep.get("kernels"), sweep.keys() & choices)
    sweep |= {name: value for name, value in (("benchmark", benchmark), ("kernels", kernels)) if value is not None}
    if "benchmark" in sweep:
        return sweep
    is_chosen = sweep.keys() & choices
    for suite in built_in_suites():
        sweep = {**(suite.implied_by_flags(sweep) if is_chosen else suite.default_choices), **sweep}
    return sweep
