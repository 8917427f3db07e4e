"""The series that asv measures by itself follow the machine's mood, and take minutes for each commit."""

import os
from pathlib import Path

from negfbench_harness.tracking.asv_run import results_folder

SWITCH = "NEGFBENCH_ASV_CLOCK"


def are_listed() -> bool:
    """A history that has them keeps them, or asv's site would no longer show what is stored."""
    listing = results_folder(Path(__file__).parents[1]) / "benchmarks.json"
    return bool(os.environ.get(SWITCH)) or (listing.is_file() and b".time_" in listing.read_bytes())


def skip_unless_asked() -> None:
    if not os.environ.get(SWITCH):
        raise NotImplementedError(f"set {SWITCH}=1 to run it")
