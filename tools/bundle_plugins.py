"""Hatch hooks that put every package under plugins/ into the root wheel.

The copies live under the import prefix `negfbench_bundled`, so a plugin that is also installed alone
shares no file with its copy. Our names are not on PyPI and so cannot be listed as dependencies.
"""

import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

PREFIX = "negfbench_bundled"


def plugin_entry_points(root: str) -> list[tuple[str, str, Path]]:
    """Name, target and package folder of each entry point declared under plugins/."""
    found = []
    for project in sorted(Path(root).glob("plugins/*/pyproject.toml")):
        groups = tomllib.loads(project.read_text("utf-8"))["project"].get("entry-points", {})
        for name, target in groups.get("negfbench", {}).items():
            package = target.replace(":", ".").split(".")[0]
            for place in (package, f"src/{package}", f"{package}.py", f"src/{package}.py"):
                if (project.parent / place).exists():
                    found.append((name, target, project.parent / place))
    return found


class EntryPoints(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        bundled = {name: f"{PREFIX}.{target}" for name, target, _ in plugin_entry_points(self.root)}
        metadata["entry-points"] = {"negfbench.bundled": bundled, "pytest11": {"negfbench": "pytest_negfbench"}}


class Copies(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        packages = [package for _, _, package in plugin_entry_points(self.root)]
        self.scratch = tempfile.TemporaryDirectory()
        init = Path(self.scratch.name, "__init__.py")
        source = '"""The plugins that ship with negfbench."""\n'
        if version == "editable":
            # Pointing at the working tree keeps edits to a plugin live.
            source += f"__path__ = {[str(package.parent) for package in packages]!r}\n"
        else:
            for package in packages:
                for file in [package] if package.is_file() else package.rglob("*"):
                    if file.is_file() and "__pycache__" not in file.parts:
                        target = f"{PREFIX}/{file.relative_to(package.parent).as_posix()}"
                        build_data["force_include"][str(file)] = target
            self._stamp_commit(build_data)
        init.write_text(source, "utf-8")
        build_data["force_include"][str(init)] = f"{PREFIX}/__init__.py"

    def _stamp_commit(self, build_data: dict[str, Any]) -> None:
        """Results record the commit, which an installed copy could not find out later."""
        if not Path(self.root, ".git").exists() or not shutil.which("git"):
            return
        command = ["git", "-C", self.root, "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        if commit := subprocess.run(command, capture_output=True, text=True).stdout:
            stamp = Path(self.scratch.name, "COMMIT")
            stamp.write_text(commit)
            build_data["force_include"][str(stamp)] = "negfbench/COMMIT"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
