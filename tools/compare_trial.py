"""Measure how often `negfbench compare` errs on this machine: python tools/compare_trial.py FOLDER [SWEEPS]

Default sweeps of unchanged code are made in FOLDER, unless they are there, and each is compared with each other
one, in both orders. To see what is caught, the new one is then compared again with all its times stretched.
"""

import subprocess
import sys
from collections import Counter
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import negfbench as nb

STRETCHES = (1.15, 1.3, 2.0)


def sweep(path: Path) -> nb.Results:
    if not path.with_suffix(".html").exists():
        subprocess.run([sys.executable, "-m", "negfbench", "bench", "--out", path, "--force"], capture_output=True)
    return nb.load_results(path)


def stretched(results: nb.Results, factor: float) -> nb.Results:
    cells = [replace(cell, samples=[factor * each for each in cell.samples]) for cell in results.cells if cell.ok]
    return replace(results, cells=cells, runs=[])


def main(folder: Path, sweeps: int) -> None:
    pairs = list(permutations([sweep(folder / f"sweep-{number}.json") for number in range(sweeps)], 2))
    comparisons = [nb.compare(old, new) for old, new in pairs]
    print(f"unchanged code passed {sum(each.ok for each in comparisons)} of {len(pairs)} comparisons")
    print("  cells:", dict(Counter(change.verdict for each in comparisons for change in each)))
    for factor in STRETCHES:
        comparisons = [nb.compare(old, stretched(new, factor)) for old, new in pairs]
        print(f"kernels' times × {factor}: {sum(not each.ok for each in comparisons)} comparisons failed")
        print("  cells:", dict(Counter(change.verdict for each in comparisons for change in each)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 4)
