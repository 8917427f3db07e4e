"""The options with which `bench` and `versus` choose what to time, and under which conditions."""

import argparse
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.team import Team
from ..inputs.sources import load_system
from ..model.samples import FAMILIES
from .console import add_file_options, complain, file_reading, integers, names

CHOICES = ("interactions", "sizes", "batches", "case", "steps", "threads", "seed", "budget")


def add_workload_options(parser: argparse.ArgumentParser, default_budget: str) -> None:
    add = parser.add_argument
    add("--interactions", type=names, metavar="A,B", help=f"cases, or {', '.join(FAMILIES)} (default: the first 3)")
    add("--sizes", type=integers, metavar="8,16", help="basis sizes N_b")
    add("--batches", type=integers, metavar="1,256", help="matrices per call (default: 1, and 256 at small N_b)")
    add("--system", metavar="FILE", help="time kernels on the interaction of a FCIDUMP, .npz or case file")
    add_file_options(parser)
    add("--case", metavar="NAME", help="the case for propagators and diagrams (default: hubbard)")
    add("--steps", type=integers, metavar="100,200", help="step counts N_t for propagators")
    add("--threads", type=int, metavar="N", help="default: 1")
    add("--seed", type=int, metavar="N", help="default: 0")
    text = f"skip a kernel where one call would take well over this (default: {default_budget})"
    add("--budget", type=float, metavar="S", help=text)
    add("--timeout", type=float, metavar="S", help="stop a call that takes longer (default: 60)")
    add("--memory-limit", type=float, metavar="GIB", help="stop a kernel that uses more (default: half of free)")


def workload_arguments(arguments: argparse.Namespace, whole_system: bool = False) -> dict[str, Any]:
    """Those that were given, as `measure` and `versus` take them."""
    given = {name: value for name in CHOICES if (value := getattr(arguments, name)) is not None}
    if arguments.system:
        if "interactions" in given or "sizes" in given:
            raise InputError("--system fixes the interaction and its size; leave out --interactions and --sizes")
        system = load_system(arguments.system, file_reading(arguments))
        for note in system.notes if Team(arguments.comm).rank == 0 else ():
            complain(note)
        given["interactions"] = {Path(arguments.system).name: system if whole_system else system.kernel_interaction}
    return given | {"timeout": arguments.timeout, "memory_limit_gib": arguments.memory_limit}
