"""asv suites. They run against old commits, so they import negfbench only in `setup`, and only its public names.

Each benchmark sets `version` by hand: asv's default is a hash of the source, and any edit would drop the history.
Raise it when a benchmark starts to measure something else.
"""

import os

# numba's disk cache outlives a commit, so old commits would run new code.
if "ASV_COMMIT" in os.environ and "ASV_ENV_DIR" in os.environ:
    os.environ["NUMBA_CACHE_DIR"] = os.path.join(os.environ["ASV_ENV_DIR"], "numba", os.environ["ASV_COMMIT"])
