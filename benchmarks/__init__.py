"""asv suites. asv installs the commit that is timed as `negfbench`, and reads these files from the working tree.

So that every commit is timed and verified alike, the working tree's harness is loaded beside it, as
`negfbench_harness`. That reaches the commit only through the public names of version 1.0.0, and through its registry.

Each benchmark sets `version` by hand: asv's default is a hash of the source, and any edit would drop the history.
Raise it when a benchmark starts to measure something else.
"""

import os
import sys
from pathlib import Path
from types import ModuleType

# numba's disk cache outlives a commit, so old commits would run new code.
if "ASV_COMMIT" in os.environ and "ASV_ENV_DIR" in os.environ:
    os.environ["NUMBA_CACHE_DIR"] = os.path.join(os.environ["ASV_ENV_DIR"], "numba", os.environ["ASV_COMMIT"])

_harness = sys.modules.setdefault("negfbench_harness", ModuleType("negfbench_harness"))
_harness.__path__ = [str(Path(__file__).parents[1] / "negfbench")]
