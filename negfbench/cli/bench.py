"""Time kernels and propagators, verifying what is timed."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.files import user_path
from ..host.team import Team
from ..measuring.conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET
from ..measuring.findings import findings
from ..measuring.passes import PROCESSES
from ..measuring.results import Results, load_results
from ..measuring.scaling import all_crossings, fits
from ..measuring.solve_contest import DEFAULT_BETA, DEFAULT_CASE
from ..measuring.sweep import measure
from ..model.interactions import KINDS
from ..reporting.authorship import is_figure, is_report, is_timing_table
from ..reporting.page import write_report
from ..reporting.result_tables import conditions, export_csv, failure_tables, scaling_tables, timing_tables
from .console import add_fit_option, add_overwrite_options, kernel_names, names, progress_line, saved, show
from .outputs import Outputs
from .workloads import CHOICES, add_workload_options, workload_arguments

OWN_CHOICES = ("kernels", "propagators", "processes", "gf2", "diagrams", "couplings")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--kernels", type=kernel_names, metavar="A,B", help="names or files (default: all but stochastic ones)")
    add("--propagators", type=names, metavar="A,B", help="names, or all (default: all, if nothing else is chosen)")
    text = f"time whole GF2 solutions per kernel, at this β ({DEFAULT_BETA:g}), on cases ({DEFAULT_CASE}) or --system"
    add("--gf2", type=float, nargs="?", const=DEFAULT_BETA, metavar="BETA", help=text)
    text = "rank these diagrams (all) by time and by error against exact, on --case or --system"
    add("--diagrams", type=names, nargs="?", const=["all"], metavar="A,B", help=text)
    add("--couplings", type=_numbers, metavar="0.5,1", help="factors on its interaction (default: 0.125 to 4)")
    add_workload_options(parser, f"{DEFAULT_SWEEP_BUDGET:g}, or {CHOSEN_SIZES_BUDGET:g} with --sizes")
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


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 0.5,1, got {text!r}") from None


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    with Outputs(arguments, [arguments.system and user_path(arguments.system)], team) as outputs:
        files = outputs.results("negfbench-results", ".json")
        stem, (out,), (resume,) = files.stem, files.results, files.resumed
        if arguments.csv and arguments.csv.resolve() == out.resolve():
            raise InputError("--csv and --out name the same file")
        plots = [stem.with_name(stem.name + ending) for ending in ("", "-propagators", "-errors", "-diagrams")]
        tables = [(arguments.csv, is_timing_table)] * bool(arguments.csv)
        outputs.reserve([*((plot.with_name(f"{plot.name}.png"), is_figure) for plot in plots), *tables])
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
        paths = [out, *_plot(results, plots, outputs)]
        for table in tables:
            paths.append(outputs.place(*table))
            export_csv(results, paths[-1])
        # Another page is replaced only if it is a report and the sweep is too.
        replaceable = is_report if arguments.resume or arguments.force else lambda path: False
        report = outputs.place(stem.with_name(f"{stem.name}.html"), replaceable, quietly=True)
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
    sweep |= given
    sweep |= workload_arguments(arguments, whole_system=True)
    if "couplings" in sweep:
        sweep.setdefault("diagrams", ["all"])
    if "propagators" not in sweep and ("steps" in sweep or ("case" in sweep and "diagrams" not in sweep)):
        sweep["propagators"] = ["all"]
    if not sweep.keys() & {"kernels", "interactions", "sizes", "batches", "propagators", "gf2", "diagrams"}:
        sweep |= {"interactions": KINDS, "propagators": ["all"]}
    return sweep


def _plot(results: Results, stems: list[Path], outputs: Outputs) -> list[Path]:
    from ..reporting.diagram_figure import diagram_figure
    from ..reporting.result_figures import propagator_figure, sweep_figure, trade_off_figure
    from ..reporting.style import save_figure

    # The first that there is goes by the bare name.
    main = [figure for figure in (sweep_figure(results, "scaling"), propagator_figure(results)) if figure]
    drawn = [
        *zip(main, stems, strict=False),
        (trade_off_figure(results), stems[2]),
        (diagram_figure(results), stems[3]),
    ]
    return [path for figure, stem in drawn if figure for path in save_figure(figure, stem, place=outputs.place)]
