"""Did my edit help? Time two kernels or propagators in turns, and exit 1 if NEW is slower or wrong."""

import argparse
from dataclasses import asdict

from ..api import versus
from ..errors import InputError
from ..harness.timing.conditions import CHOSEN_SIZES_BUDGET
from ..harness.timing.versus import DEFAULT_PRECISION, DEFAULT_SECONDS, SECONDS_PER_FURTHER_WORKLOAD
from ..host.progress import progress_line
from .console import add_workload_options, show, show_summary, workload_arguments


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("old", metavar="OLD", help="a name or a file, with any :OPTION=VALUE, and any @REVISION of git")
    add("new", metavar="NEW", help="likewise; beside a revision, a bare name is the working tree")
    add_workload_options(parser, f"{CHOSEN_SIZES_BUDGET:g}")
    text = "go on until the ratio is known to this fraction (default: %(default)s)"
    add("--precision", type=float, default=DEFAULT_PRECISION, metavar="X", help=text)
    add(
        "--threshold",
        type=float,
        metavar="X",
        help="the smallest change that counts (default: 1.5 times the precision)",
    )
    default = f"{DEFAULT_SECONDS:g}, and {SECONDS_PER_FURTHER_WORKLOAD:g} per further workload"
    add(
        "--time",
        type=float,
        metavar="S",
        help=f"stop after this long, but not before three pairs of processes (default: {default})",
    )
    text = "name the functions whose time changed most, which may take as long again; needs py-spy"
    add("--profile", action="store_true", help=text)


def run(arguments: argparse.Namespace) -> int:
    asked = {"precision": arguments.precision, "threshold": arguments.threshold, "seconds": arguments.time}
    asked["profile"] = arguments.profile
    with progress_line("taking turns") as progress:
        ratios = versus(arguments.old, arguments.new, **workload_arguments(arguments), **asked, progress=progress)
    data = {name: getattr(ratios, name) for name in ("old", "new", "ok", "threshold", "confidence", "notes")}
    data |= {"causes": [asdict(each) for each in ratios.causes], "workloads": [asdict(each) for each in ratios]}
    if arguments.markdown:
        show_summary(ratios._summary())
    else:
        show(arguments, data, ratios._blocks())
    if not ratios.decides:
        raise InputError(f"{ratios.old} is wrong, so there is nothing to judge {ratios.new} against")
    return 0 if ratios.ok else 1
