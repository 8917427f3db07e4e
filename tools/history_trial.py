"""Measure what `negfbench history` finds on real commits, and how long it takes: python tools/history_trial.py FOLDER

This repository is cloned to FOLDER, unless it is there. Each edit below becomes a commit, which is run at once.
"""

import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

GEMM = "plugins/gemm/negfbench_gemm/__init__.py"
UNUSED = "\n\ndef _unused():\n    return 0\n"
SPIN = """
import time

SLOWDOWN = 0.0
_factory = factory


def factory(interaction, precision="double"):
    inner = _factory(interaction, precision)

    def sigma(G, Gbar):
        start = time.perf_counter()
        result = inner(G, Gbar)
        until = start + (1 + SLOWDOWN) * (time.perf_counter() - start)
        while time.perf_counter() < until:
            pass
        return result

    return sigma
"""
# Subject, file, and what is added to it.
EDITS = [
    ("start", GEMM, SPIN),
    ("prose", "README.md", "\nMore words.\n"),
    ("gemm is 5 % slower", GEMM, "SLOWDOWN = 0.05\n"),
    ("a comment in gemm", GEMM, "# A comment.\n"),
    ("gemm, which compiles again", "plugins/gemm/negfbench_gemm/general.py", UNUSED),
    ("g1g2", "plugins/g1g2/negfbench_g1g2/motion.py", UNUSED),
    ("einsum", "plugins/einsum/negfbench_einsum/__init__.py", UNUSED),
    ("fock", "plugins/fock/negfbench_fock/__init__.py", UNUSED),
    ("numba", "plugins/numba/negfbench_numba/loops.py", UNUSED),
    ("kbe", "plugins/kbe/negfbench_kbe/integrals.py", UNUSED),
    ("the command line", "negfbench/cli/report.py", UNUSED),
    ("the core, under every cell", "negfbench/registry/loading.py", UNUSED),
]


def git(*arguments: str | Path) -> str:
    command = ["git", "-c", "user.name=trial", "-c", "user.email=trial@example.invalid", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def main(folder: Path) -> None:
    if not folder.exists():
        git("clone", Path(__file__).parents[1], folder)
    done = git("-C", folder, "log", "--format=%s").split("\n")
    for subject, name, addition in (edit for edit in EDITS if f"Trial: {edit[0]}" not in done):
        (folder / name).write_text((folder / name).read_text("utf-8") + addition, "utf-8")
        git("-C", folder, "commit", "--all", "--message", f"Trial: {subject}")
        commit, start = git("-C", folder, "rev-parse", "HEAD"), time.monotonic()
        with (folder / "trial.log").open("a") as log:
            command = [sys.executable, "-m", "negfbench", "history", "--json"]
            answer = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=log, check=True).stdout
        seconds = time.monotonic() - start
        found = [each for each in json.loads(answer)["regressions"] if each["commit"] == commit]
        (stored,) = folder.glob(f".asv/results/*/{commit}-*.pairs")
        timed = sum(entry["timed_at"] == commit for entry in json.loads(stored.read_text("utf-8"))["entries"].values())
        alarms = Counter(f"{each['plugin']} in {each['workload'].partition(':')[0]}" for each in found)
        print(f"{subject}: {seconds:.0f} s, {timed} cells timed, regressions: {dict(alarms)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
