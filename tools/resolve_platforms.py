"""Check that every required dependency has a wheel wherever numba has one. Exits 1 if not. It needs the network.

Any arguments are further requirements, to try one before it is added.
"""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PLATFORMS = {
    "ARM Linux": "aarch64-manylinux_2_28",
    "Linux with glibc 2.17": "x86_64-manylinux_2_17",
    "macOS 12 on Apple silicon": "aarch64-apple-darwin",
    "macOS 12 on Intel": "x86_64-apple-darwin",
}


def main() -> int:
    projects = [ROOT / "pyproject.toml", *ROOT.glob("plugins/*/pyproject.toml")]
    required = {each for path in projects for each in tomllib.loads(path.read_text("utf-8"))["project"]["dependencies"]}
    command = [sys.executable, "-m", "uv", "pip", "compile", "-", "--only-binary=:all:", "--python-version=3.11"]
    failed = False
    for name, platform in PLATFORMS.items():
        done = subprocess.run(
            [*command, f"--python-platform={platform}"],
            input="\n".join([*sorted(required), *sys.argv[1:]]),
            env={**os.environ, "MACOSX_DEPLOYMENT_TARGET": "12.0", "UV_SYSTEM_CERTS": "1"},
            capture_output=True,
            text=True,
        )
        print(f"{name}: {done.stderr.strip() if done.returncode else 'installs'}")
        failed |= done.returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
