"""Reproduce the table and figures of Tuovinen, Covito and Sentef (2019) on this machine."""

import argparse
from pathlib import Path

from ..host.files import require_writable
from ..measuring import paper
from ..measuring.machine import describe_machine
from ..model.validation import positive_number
from ..registry.loading import cases
from ..reporting.page import FIGURE_FORMATS
from .console import complain, progress_line, saved, show

AGREEMENT = 1e-10


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--full", action="store_true", help="use the paper's step counts (about 25 minutes)")
    add("--shorten", type=float, default=1.0, metavar="X", help="multiply all step counts by this")
    add("--out", type=Path, default=Path("negfbench-paper"), metavar="DIR", help="folder for the figures")


def run(arguments: argparse.Namespace) -> int:
    from ..reporting.paper_report import paper_tables, scaling_figure, transients_figure
    from ..reporting.style import save_figure

    shorten = positive_number("--shorten", arguments.shorten)
    require_writable(arguments.out / "scaling.png")
    with progress_line("reproducing") as progress:
        found = paper.reproduce(arguments.full, progress, shorten)
    paths = save_figure(transients_figure(found), arguments.out / "transients", FIGURE_FORMATS)
    paths += save_figure(scaling_figure(found), arguments.out / "scaling", FIGURE_FORMATS)
    steps = {case: runs[paper.LOOPS].settings["steps"] for case, runs in found.transients.items()}
    cuts = [f"{case} to {n} of {cases()[case].steps} steps" for case, n in steps.items() if n < cases()[case].steps]
    notes = f"The paper's figures come from other hardware ({paper.PUBLISHED_HARDWARE}). Gain is loops / contractions."
    if cuts:
        notes += f"\nShortened: {', '.join(cuts)}. --full uses the paper's counts."
    data = {
        "machine": describe_machine(),
        "scheme": paper.SCHEME,
        "steps": steps,
        "seconds": {c: {k: r.settings["seconds"] for k, r in runs.items()} for c, runs in found.transients.items()},
        "scaling": {"steps": found.scaling_steps, "seconds": found.scaling},
        "exponents": {kernel: found.exponent(kernel) for kernel in paper.KERNELS},
        "noisy": sorted(found.noisy),
        "published": {
            "hardware": paper.PUBLISHED_HARDWARE,
            "seconds": paper.PUBLISHED_SECONDS,
            "exponent": paper.PUBLISHED_EXPONENT,
        },
    }
    show(arguments, data, [*paper_tables(found), notes, saved(paths)])
    if not found.disagreement <= AGREEMENT:
        complain(f"the kernels disagree by {found.disagreement:.1e} in ρ; run `negfbench check`")
        return 1
    return 0
