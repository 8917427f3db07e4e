"""Reproduce the table and figures of Tuovinen, Covito and Sentef (2019) on this machine."""

import argparse
from pathlib import Path

from ..arguments import positive_number
from ..errors import InputError
from ..harness.candidates.provenance import describe_machine
from ..harness.page import FIGURE_FORMATS
from ..host.files import user_path
from ..host.outputs import Outputs, is_figure
from ..host.progress import progress_line
from ..registry.loading import cases
from .console import FORCE_HELP, complain, saved, show

AGREEMENT = 1e-10
MOST_LENGTHENING = 100


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--full", action="store_true", help="use the paper's step counts (about 25 minutes)")
    add("--shorten", type=float, default=1.0, metavar="X", help="multiply all step counts by this")
    text = "folder for the figures (default: %(default)s)"
    add("--out", type=user_path, default=Path("negfbench-paper"), metavar="DIR", help=text)
    add("--force", action="store_true", help=FORCE_HELP)


def run(arguments: argparse.Namespace) -> int:
    from ..harness.results.style import save_figure
    from ..suites import paper

    if (shorten := positive_number("--shorten", arguments.shorten)) > MOST_LENGTHENING:
        raise InputError(f"--shorten = {shorten:g} is past the limit of {MOST_LENGTHENING}")
    figures = {"transients": paper.transients_figure, "scaling": paper.scaling_figure}
    with Outputs(force=arguments.force) as outputs:
        outputs.reserve([(arguments.out / f"{name}.{kind}", is_figure) for name in figures for kind in FIGURE_FORMATS])
        with progress_line("reproducing") as progress:
            found = paper.reproduce(arguments.full, progress, shorten)
        paths = []
        for name, draw in figures.items():
            paths += save_figure(draw(found), arguments.out / name, FIGURE_FORMATS, outputs.place)
    steps = {case: runs[found.loops].settings["steps"] for case, runs in found.transients.items()}
    cuts = [f"{case} to {n} of {cases()[case].steps} steps" for case, n in steps.items() if n < cases()[case].steps]
    notes = f"The paper's figures come from other hardware ({paper.PUBLISHED_HARDWARE}). Gain is loops / contractions."
    if cuts:
        notes += f"\nShortened: {', '.join(cuts)}. --full uses the paper's counts."
    data = {
        "machine": describe_machine(),
        "scheme": paper.SCHEME,
        "loops": found.loops,
        "steps": steps,
        "seconds": {c: {k: r.settings["seconds"] for k, r in runs.items()} for c, runs in found.transients.items()},
        "scaling": {"steps": found.scaling_steps, "seconds": found.scaling},
        "exponents": {kernel: found.exponent(kernel) for kernel in found.kernels},
        "noisy": sorted(found.noisy),
        "published": {
            "hardware": paper.PUBLISHED_HARDWARE,
            "seconds": paper.PUBLISHED_SECONDS,
            "exponent": paper.PUBLISHED_EXPONENT,
        },
    }
    show(arguments, data, [*paper.paper_tables(found), notes, saved(paths)])
    if not found.disagreement <= AGREEMENT:
        complain(f"the kernels disagree by {found.disagreement:.1e} in ρ; run `negfbench check`")
        return 1
    return 0
