"""Time kernels and propagators, verifying what is timed."""

import argparse
from dataclasses import asdict
from typing import Any

from ..errors import Failed, InputError
from ..harness.candidates.scanning import scan_and_threads
from ..harness.page import save_plots, saved_plot_endings, write_report
from ..harness.results.file import load_results
from ..harness.results.section import findings
from ..harness.results.tables import (
    all_crossings,
    conditions,
    export_csv,
    failure_tables,
    fits,
    scaling_tables,
    timing_tables,
)
from ..harness.timing.conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET
from ..harness.timing.sweep import PROCESSES, conditions_for, sweep
from ..host.files import user_path
from ..host.outputs import is_figure, is_report, is_timing_table
from ..host.progress import progress_line
from ..host.ranks import Team
from ..physics.run.files import NamedOutputs
from ..suites.choosing import planned_sweep
from .console import (
    add_fit_option,
    add_overwrite_options,
    add_workload_options,
    choice_names,
    names_or_files,
    saved,
    scanned_values,
    show,
    workload_arguments,
)

OWN_CHOICES = ("kernels", "propagators", "processes")
LIMITS = ("threads", "budget", "timeout", "memory_limit_gib")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "names or files, with any :OPTION=VALUE and @REVISION"
    text += " (default: all but stochastic ones, and those for a GPU if there is none)"
    add("--kernels", type=names_or_files, metavar="A,B", help=text)
    add(
        "--propagators",
        type=names_or_files,
        metavar="A,B",
        help="likewise, or all (default: all, if nothing is chosen)",
    )
    chosen = "with --sizes, --steps, --system, a case in --interactions, or a benchmark of your own"
    add_workload_options(parser, f"{DEFAULT_SWEEP_BUDGET:g}, or {CHOSEN_SIZES_BUDGET:g} {chosen}", may_scan=True)
    text = (
        "try each value of a plugin's option, of threads, or of a compiler's variable such as CFLAGS; may be repeated"
    )
    add("--scan", type=scanned_values, action="append", metavar="NAME=A,B", help=text)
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
        choices = _asked_for(arguments, load_results(out).settings if resume else {})
        scan, choices["threads"] = scan_and_threads(choices.pop("scan", None), choices.get("threads", 1))
        limits = {name: choices.pop(name) for name in LIMITS if name in choices}
        benchmark, seed, processes = (
            choices.pop("benchmark", None),
            choices.pop("seed", 0),
            choices.pop("processes", PROCESSES),
        )
        plans, settings = planned_sweep(benchmark, choices, seed, scan, as_command=True)
        try:
            with progress_line("timing", quiet=team.rank > 0) as progress:
                kept_to = conditions_for(plans, settings, team, **limits)
                results = sweep(plans, settings, kept_to, processes, out, resume, team, progress)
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
        "best": results.best_settings(),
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


def _asked_for(arguments: argparse.Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given. What is not said again is taken from the sweep that is resumed."""
    found = {name: stored[name] for name in (*OWN_CHOICES, *choice_names()) if stored.get(name) is not None}
    found |= {name: value for name in OWN_CHOICES if (value := getattr(arguments, name)) is not None}
    if len(scan := dict(arguments.scan or ())) < len(arguments.scan or ()):
        raise InputError("a name is scanned twice; give all its values at once, as in --scan threads=1,2")
    # The stored scan of threads may have come from the same --threads.
    kept = {
        name: each for name, each in (stored.get("scan") or {}).items() if name != "threads" or not arguments.threads
    }
    return found | {"scan": kept | scan} | workload_arguments(arguments)
