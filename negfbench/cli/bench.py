"""Time kernels against N_b, verifying every timed result."""

import argparse
from dataclasses import asdict
from pathlib import Path

from ..measuring.results import Results, load_results
from ..measuring.scaling import fits, kernel_crossings
from ..measuring.sweep import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, measure
from ..model.samples import FAMILIES
from ..reporting.result_tables import conditions, failure_tables, scaling_tables, timing_tables
from ..reporting.table import write_csv
from ..running.files import require_writable
from .console import add_fit_option, add_overwrite_options, integers, names, output_path, progress_line, saved, show

SWEEP_OPTIONS = ("kernels", "interactions", "sizes", "batches", "threads", "seed", "budget")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--kernels", type=names, metavar="A,B", help="default: all that are installed")
    add("--interactions", type=names, metavar="A,B", help=f"from {', '.join(FAMILIES)} (default: the first three)")
    add("--sizes", type=integers, metavar="8,16", help="basis sizes N_b")
    add("--batches", type=integers, metavar="1,256", help="matrices per call (default: 1, and 256 at small N_b)")
    add("--threads", type=int, metavar="N", help="default: 1")
    add("--seed", type=int, metavar="N", help="default: 0")
    add(
        "--budget",
        type=float,
        metavar="S",
        help="skip a kernel where one call would take well over this "
        f"(default: {DEFAULT_SWEEP_BUDGET:g}, or {CHOSEN_SIZES_BUDGET:g} with --sizes)",
    )
    add("--timeout", type=float, metavar="S", help="stop a call that takes longer (default: 60)")
    add("--memory-limit", type=float, metavar="GIB", help="stop a kernel that uses more (default: half of free)")
    add_fit_option(parser)
    add("--out", type=Path, metavar="FILE.json", help="default: negfbench-results.json; the plot goes beside it")
    add("--csv", type=Path, metavar="FILE.csv", help="also write the table as CSV")
    add_overwrite_options(parser)


def run(arguments: argparse.Namespace) -> int:
    out = output_path(arguments, "negfbench-results", ".json")
    if arguments.csv:
        require_writable(arguments.csv)
    resume = arguments.resume and out.exists()
    stored = load_results(out).settings if resume else {}
    given = {name: getattr(arguments, name) for name in SWEEP_OPTIONS}
    sweep = {name: stored.get(name) if value is None else value for name, value in given.items()}
    try:
        with progress_line("timing") as progress:
            results = measure(
                **{name: value for name, value in sweep.items() if value is not None},
                timeout=arguments.timeout,
                memory_limit_gib=arguments.memory_limit,
                out=out,
                resume=resume,
                progress=progress,
            )
    except KeyboardInterrupt as interrupt:
        if out.exists():
            interrupt.add_note(f"{out} holds what was measured; go on with --resume --out {out}")
        raise
    paths = [out, *_plot(results, out)]
    if arguments.csv:
        export_csv(results, arguments.csv)
        paths.append(arguments.csv)
    data = {
        **results.as_json(),
        "rows": results.rows(),
        "fits": [asdict(fit) for fit in fits(results, arguments.fit)],
        "crossings": [asdict(crossing) for crossing in kernel_crossings(results)],
    }
    tables = timing_tables(results) + scaling_tables(results, arguments.fit) + failure_tables(results)
    show(arguments, data, [conditions(results), *tables, saved(paths)])
    return 1 if any(cell.failed for cell in results.cells) else 0


def export_csv(results: Results, path: Path) -> None:
    rows = results.rows()
    write_csv(path, list(rows[0]) if rows else [], [list(row.values()) for row in rows])


def _plot(results: Results, out: Path) -> list[Path]:
    from ..reporting.result_figures import sweep_figure
    from ..reporting.style import save_figure

    figure = sweep_figure(results, "scaling")
    return save_figure(figure, out.with_suffix("")) if figure else []
