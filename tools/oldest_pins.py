"""Print each declared minimum version as a pip constraint, for `make test-oldest`."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    for requirement in sorted({*project["dependencies"], *project["optional-dependencies"]["dev"]}):
        if ">=" in requirement:
            print(requirement.replace(">=", "=="))
