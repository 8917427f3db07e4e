"""Build, install and uninstall the core and every plugins/* package for asv. See asv.conf.json."""

import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path


def pip(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments], check=True)


def build(cache: str) -> None:
    """The root's wheel holds a copy of each plugin, so only one that must be compiled gets a wheel of its own."""
    for project in [Path("pyproject.toml"), *sorted(Path().glob("plugins/*/pyproject.toml"))]:
        requires = tomllib.loads(project.read_text("utf-8")).get("build-system", {}).get("requires", [])
        # hatchling is in the environment already, which saves a download.
        is_plain = len(requires) == 1 and requires[0].startswith("hatchling")
        if project.parent == Path() or not is_plain:
            isolation = ["--no-build-isolation"] if is_plain else []
            # A subfolder, because asv expects at most one wheel in the cache itself.
            pip("wheel", "--no-deps", *isolation, "--wheel-dir", Path(cache, "wheels"), project.parent.resolve())


def install(cache: str) -> None:
    """With the libraries of the working tree, whose harness times the commit."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    pip("install", *sorted(Path(cache, "wheels").glob("*.whl")), *project["dependencies"])


def uninstall() -> None:
    """Remove plugins too, or an old commit would be timed with a newer commit's kernels."""
    ours = {
        distribution.name
        for distribution in metadata.distributions()
        if distribution.name == "negfbench" or distribution.entry_points.select(group="negfbench")
    }
    if ours:
        pip("uninstall", "--yes", *sorted(ours))


if __name__ == "__main__":
    action, *arguments = sys.argv[1:]
    {"build": build, "install": install, "uninstall": uninstall}[action](*arguments)  # type: ignore[operator]
