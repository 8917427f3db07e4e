"""Series by asv's own clock follow the machine's mood, and take minutes for each commit.

They stay listed, so that asv's site goes on showing what was stored of them.
"""

import os

SWITCH = "NEGFBENCH_ASV_CLOCK"


def skip_unless_asked() -> None:
    if not os.environ.get(SWITCH):
        raise NotImplementedError(f"set {SWITCH}=1 to run it")
