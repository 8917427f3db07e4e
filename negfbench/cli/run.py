"""Propagate a case, save the trajectory as HDF5, and plot it."""

import argparse
from pathlib import Path

import numpy as np

from ..model.validation import whole_number
from ..registry.loading import registry
from ..reporting.table import Table
from ..running.health import BlowUp, doubts
from ..running.propagate import DEFAULT_PROPAGATOR, pose, prepare_kernel, solve
from ..running.storage import save_run
from .console import complain, output_path, progress_line, saved, show, warn


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a name from `negfbench plugins`")
    add("--size", type=int, metavar="N", help="basis size N_b")
    add("--steps", type=int, metavar="N")
    add("--dt", type=float, metavar="X")
    add("--kernel", metavar="K", help="a kernel's name, or auto for the fastest (default: gemm)")
    add("--propagator", metavar="P", default=DEFAULT_PROPAGATOR, help="default: %(default)s")
    add("--out", type=Path, metavar="FILE.h5", help="default: CASE.h5; the plot goes beside it")
    add("--force", action="store_true", help="overwrite the file named by --out")
    parser.set_defaults(resume=False)


def run(arguments: argparse.Namespace) -> int:
    from ..reporting.run_figures import run_figure
    from ..reporting.style import save_figure

    case = registry().find("case", arguments.case)
    propagator = registry().find("propagator", arguments.propagator)
    setup = case.build(case.size if arguments.size is None else whole_number("--size", arguments.size))
    dt = case.dt if arguments.dt is None else arguments.dt
    problem = pose(setup, dt, case.steps if arguments.steps is None else arguments.steps, propagator)
    kernel = prepare_kernel(propagator, arguments.kernel, problem)
    out = output_path(arguments, case.name, ".h5")
    status = 0
    try:
        with progress_line(case.name) as progress:
            result = solve(problem, propagator, kernel, progress)
    except BlowUp as blow_up:
        complain(str(blow_up))
        result, status = blow_up.run, 1
    save_run(result, out)
    paths = [out, *save_figure(run_figure([result]), out.with_suffix(""))]
    for doubt in doubts(result):
        warn(doubt)
    summary = {
        **result.settings,
        "particle_number": float(result.particle_number[-1]),
        "particle_number_drift": float(np.ptp(result.particle_number)),
        "energy": float(result.energy[-1]),
        "energy_drift": result.energy_drift,
    }
    rows = [[key.replace("_", " "), str(value)] for key, value in summary.items()]
    show(arguments, summary, [Table(case.name, ["item", "value"], rows), saved(paths)])
    return status
