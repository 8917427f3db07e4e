"""A plugin for asv: the environment of a negfbench.toml, which is the Python that runs asv.

It installs nothing, since each commit is built and timed in a checkout of its own. Unlike asv's "existing", it can run
a range of commits, and its name does not hold the path of that Python.
"""

import os
import sys
from typing import Any

from asv import util
from asv.environment import Environment


class Checkouts(Environment):
    tool_name = "negfbench"
    installed_commit_hash = None

    def __init__(self, conf: Any, python: str, requirements: dict[str, str], variables: dict[Any, str]) -> None:
        # asv's own constructor reads these before it sets them.
        self._python, self._requirements = python, requirements
        super().__init__(conf, python, requirements, variables)

    def create(self) -> None:
        """Do nothing, since it is running."""

    def install_project(self, conf: Any, repo: Any, commit_hash: str) -> None:
        self._set_commit_hash(commit_hash)

    def run(self, args: list[str], **options: Any) -> Any:
        environment = {**options.pop("env", os.environ), **self._global_env_vars}
        if path := environment.get("PYTHONPATH"):
            # asv would drop it, and with it any library that a cluster's modules provide.
            environment.setdefault("ASV_PYTHONPATH", path)
        return util.check_output([sys.executable, *args], env=environment, **options)
