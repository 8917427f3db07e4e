"""Time kernels and propagators, verifying what is timed."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.sources import load_system
from ..measuring.results import Results, load_results
from ..measuring.scaling import all_crossings, fits
from ..measuring.sweep import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, measure
from ..model.interactions import KINDS
from ..model.samples import FAMILIES
from ..registry.team import Team
from ..reporting.result_tables import conditions, export_csv, failure_tables, scaling_tables, timing_tables
from ..running.files import require_writable
from .console import (
    add_file_options,
    add_fit_option,
    add_overwrite_options,
    complain,
    integers,
    names,
    output_paths,
    progress_line,
    saved,
    show,
)

SWEEP_OPTIONS = (
    "kernels",
    "interactions",
    "sizes",
    "batches",
    "propagators",
    "case",
    "steps",
    "threads",
    "seed",
    "budget",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--kernels", type=names, metavar="A,B", help="default: all that are installed")
    add("--interactions", type=names, metavar="A,B", help=f"from {', '.join(FAMILIES)} (default: the first three)")
    add("--sizes", type=integers, metavar="8,16", help="basis sizes N_b")
    add("--batches", type=integers, metavar="1,256", help="matrices per call (default: 1, and 256 at small N_b)")
    add("--system", metavar="FILE", help="time kernels on the interaction of a FCIDUMP, .npz or case file")
    add_file_options(parser)
    add("--propagators", type=names, metavar="A,B", help="names, or all (default: all, if nothing else is chosen)")
    add("--case", metavar="NAME", help="the case that propagators are timed on (default: hubbard)")
    add("--steps", type=integers, metavar="100,200", help="step counts N_t for propagators")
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
            results = measure(
                **sweep,
                comm=arguments.comm,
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
    if team.rank:
        return 0
    paths = [out, *_plot(results, stem)]
    if arguments.csv:
        export_csv(results, arguments.csv)
        paths.append(arguments.csv)
    data = {
        **results.as_json(),
        "rows": results.rows(),
        "run_rows": results.run_rows(),
        "fits": [asdict(fit) for fit in fits(results, arguments.fit)],
        "crossings": [asdict(crossing) for crossing in all_crossings(results)],
    }
    tables = timing_tables(results) + scaling_tables(results, arguments.fit) + failure_tables(results)
    show(arguments, data, [conditions(results), *tables, saved(paths)])
    return 1 if any(cell.failed for cell in results.timings()) else 0


def _sweep(arguments: argparse.Namespace, stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `measure`. What is not said again is taken from the sweep that is resumed."""
    given = {name: value for name in SWEEP_OPTIONS if (value := getattr(arguments, name)) is not None}
    sweep = {name: stored[name] for name in SWEEP_OPTIONS if stored.get(name) is not None} | given
    if arguments.system:
        if "interactions" in given or "sizes" in given:
            raise InputError("--system fixes the interaction and its size; leave out --interactions and --sizes")
        system = load_system(arguments.system, arguments.symmetry, arguments.order)
        for note in system.notes if Team(arguments.comm).rank == 0 else ():
            complain(note)
        sweep["interactions"] = {Path(arguments.system).name: system.interaction}
    if "propagators" not in sweep and sweep.keys() & {"case", "steps"}:
        sweep["propagators"] = ["all"]
    if not sweep.keys() & {"kernels", "interactions", "sizes", "batches", "propagators"}:
        sweep |= {"interactions": KINDS, "propagators": ["all"]}
    return sweep


def _plot(results: Results, stem: Path) -> list[Path]:
    from ..reporting.result_figures import propagator_figure, sweep_figure
    from ..reporting.style import save_figure

    drawn = [figure for figure in (sweep_figure(results, "scaling"), propagator_figure(results)) if figure]
    stems = (stem, stem.with_name(f"{stem.name}-propagators"))
    return [path for figure, each in zip(drawn, stems, strict=False) for path in save_figure(figure, each)]
