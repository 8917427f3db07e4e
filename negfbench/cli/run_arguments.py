"""The command line of `negfbench run`."""

import argparse
from typing import Any

from ..evaluating.kernel_roles import DEFAULT_KERNEL
from ..host.files import user_path
from ..propagating.problems import MOST_PHASE, SHORTEST_STEP
from ..registry.options import untyped_value
from .console import add_file_options, add_overwrite_options, names, names_or_files


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a name from `negfbench plugins`, or a .toml, FCIDUMP or .npz file")
    length = parser.add_mutually_exclusive_group().add_argument
    length("--until", type=float, metavar="T", help="the end (default: the case's own, or when the run has its answer)")
    length("--steps", type=int, metavar="N", help="the number of time steps, in place of --until")
    add("--dt", type=float, metavar="X", help="the time step (default: the case's own, or one that resolves the run)")
    add("--stride", type=int, metavar="N", help="keep every N-th step")
    add("--switch-on", type=_duration, metavar="T", help="switch correlations on slowly, over this time")
    start = parser.add_mutually_exclusive_group().add_argument
    text = "start from the propagator's correlated state, with any options such as beta=20; false starts suddenly"
    start("--equilibrium", type=_start, nargs="?", const={}, action=_Merge, metavar="KEY=VALUE,...", help=text)
    start("--state", metavar="FILE.h5", help="start from a saved state")
    add("--kernel", metavar="K", help=f"a kernel's name or file, or auto for the fastest (default: {DEFAULT_KERNEL})")
    text = "a name or file, with any :OPTION=VALUE; several are overlaid (default: one that stays physical)"
    add("--propagator", type=names_or_files, metavar="P,Q", help=text)
    add(
        "--diagram",
        type=names,
        metavar="A,B",
        help="second-born, gw, t-matrix or dsl; several are overlaid (default: the solver's or state's own)",
    )
    add("--option", type=_option, action="append", default=[], metavar="KEY=VALUE", help="a propagator's own setting")
    add("--size", type=int, metavar="N", help="basis size N_b of a named case")
    add_file_options(parser)
    add("--out", type=user_path, metavar="FILE.h5", help="default: CASE.h5; CSV and plots go beside it")
    add("--checkpoint-every", type=float, metavar="S", help="seconds between saves (default: 2, more if they are slow)")
    add_overwrite_options(parser)
    parser.set_defaults(shared=True)


def _duration(text: str) -> float:
    try:
        if SHORTEST_STEP <= float(text) <= MOST_PHASE:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive time such as 5, got {text!r}")


class _Merge(argparse.Action):
    """A flag that is given again adds to its options."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        setattr(namespace, self.dest, values if values is False else (getattr(namespace, self.dest) or {}) | values)


def _start(text: str) -> dict[str, Any] | bool:
    if text in ("true", "false"):
        return {} if text == "true" else False
    return dict(_option(each.strip()) for each in text.split(","))


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    return key, untyped_value(value)
