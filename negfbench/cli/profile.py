"""Why is it slow? Sample the timed call of a kernel or propagator, and name the functions that take its time."""

import argparse
import faulthandler
import sys
from dataclasses import asdict
from pathlib import Path

from ..api import profile, repeat_call
from ..display import counted
from ..errors import InputError
from ..harness.page import write_profiles
from ..harness.profiling.profiler import DEFAULT_SECONDS
from ..harness.timing.conditions import CHOSEN_SIZES_BUDGET
from ..harness.workers.allocator import keep_freed_memory
from ..host.files import user_path
from ..host.outputs import Outputs, is_report
from ..host.progress import progress_line
from .console import FORCE_HELP, add_workload_options, complain, prints_to_stderr, saved, show, workload_arguments

DEFAULT_PAGE = Path("negfbench-profile.html")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("candidate", metavar="KERNEL", help="a name or a file, with any :OPTION=VALUE and @REVISION; or a propagator")
    add_workload_options(parser, f"{CHOSEN_SIZES_BUDGET:g}")
    group = parser.add_mutually_exclusive_group()
    text = "sample each workload for this long (default: %(default)g)"
    group.add_argument("--time", type=float, default=DEFAULT_SECONDS, metavar="S", help=text)
    text = "only repeat the call for this long, for a profiler of your own"
    group.add_argument("--loop", type=float, metavar="SECONDS", help=text)
    add("--out", type=user_path, metavar="FILE.html", help=f"the page with the flame graph (default: {DEFAULT_PAGE})")
    add("--force", action="store_true", help=FORCE_HELP)


def run(arguments: argparse.Namespace) -> int:
    if arguments.loop is not None:
        return _loop(arguments)
    out = arguments.out or DEFAULT_PAGE
    with Outputs([arguments.system and user_path(arguments.system)], force=arguments.force) as outputs:
        outputs.reserve([(out, is_report)])
        with progress_line("sampling") as progress:
            found = profile(
                arguments.candidate, **workload_arguments(arguments), seconds=arguments.time, progress=progress
            )
        write_profiles(found, out)
    workloads = [
        {"workload": each.workload, "seconds": each.seconds, "samples": each.samples}
        | {"functions": [asdict(function) for function in each.functions]}
        for each in found
    ]
    data = {
        "candidate": found.candidate,
        **workloads[0],
        "workloads": workloads,
        "notes": found.notes,
        "files": [str(out)],
    }
    show(arguments, data, [*found._blocks(), saved([out])])
    return 0


def _loop(arguments: argparse.Namespace) -> int:
    if arguments.out:
        raise InputError("--loop writes no page; leave out --out")
    # This process stands in for a worker.
    keep_freed_memory()
    faulthandler.enable(sys.__stderr__ or sys.stderr)
    with prints_to_stderr(arguments.json):
        calls = repeat_call(
            arguments.candidate,
            arguments.loop,
            lambda workload, process: complain(f"repeating the call on {workload} in the process {process}"),
            **workload_arguments(arguments),
        )
    lines = [
        f"{workload}: {counted(count, 'call')}, of which the last was verified." for workload, count in calls.items()
    ]
    show(arguments, {"workloads": [{"workload": name, "calls": count} for name, count in calls.items()]}, lines)
    return 0
