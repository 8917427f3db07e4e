"""The options with which `bench` and `versus` choose what to time, and under which conditions."""

import argparse
from pathlib import Path
from typing import Any

from ..api.choosing import suite_choices
from ..errors import InputError
from ..harness.worker import DEFAULT_TIMEOUT
from ..host.team import Team
from ..inputs.sources import load_system
from .console import add_benchmark_option, add_file_options, complain, file_reading, integers, names, numbers

CONDITIONS = ("threads", "seed", "budget")


def choice_names() -> list[str]:
    """The options that `measure` and `versus` take under the same names, and that results store."""
    return ["benchmark", "sizes", *(choice.name for choice in suite_choices()), *CONDITIONS]


def add_workload_options(parser: argparse.ArgumentParser, default_budget: str) -> None:
    add = parser.add_argument
    add_benchmark_option(parser)
    add("--sizes", type=integers, metavar="8,16", help="basis sizes N_b, or the sizes of your benchmark")
    for choice in suite_choices():
        kind = {str: names, int: integers, float: numbers}[choice.kind] if choice.is_list else choice.kind
        bare: dict[str, Any] = {} if choice.when_bare is None else {"nargs": "?", "const": choice.when_bare}
        add(f"--{choice.name}", type=kind, metavar=choice.metavar, help=choice.help, **bare)
    add("--system", metavar="FILE", help="in place of --interactions: the system of a FCIDUMP, .npz or case file")
    add_file_options(parser)
    add("--threads", type=int, metavar="N", help="default: 1")
    add("--seed", type=int, metavar="N", help="default: 0")
    text = f"skip a kernel where one call would take well over this (default: {default_budget})"
    add("--budget", type=float, metavar="S", help=text)
    text = f"stop a longer call (default: 12 budgets, or 72 where runs are timed, but at least {DEFAULT_TIMEOUT:g})"
    add("--timeout", type=float, metavar="S", help=text)
    add("--memory-limit", type=float, metavar="GIB", help="stop a kernel that uses more (default: half of free)")


def workload_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as `measure` and `versus` take them."""
    given = {name: value for name in choice_names() if (value := getattr(arguments, name)) is not None}
    if arguments.system:
        if "interactions" in given or "sizes" in given:
            raise InputError("--system fixes the interaction and its size; leave out --interactions and --sizes")
        system = load_system(arguments.system, file_reading(arguments))
        for note in system.notes if Team(arguments.comm).rank == 0 else ():
            complain(note)
        given["interactions"] = {Path(arguments.system).name: system}
    return given | {"timeout": arguments.timeout, "memory_limit_gib": arguments.memory_limit}
