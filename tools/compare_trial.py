"""Measure how far sweeps and `compare` can be trusted here: python tools/compare_trial.py FOLDER [SWEEPS]

Default sweeps of unchanged code are made in FOLDER, unless they are there, and each is compared with each other
one, in both orders. To see what is caught, the new one is then compared again with all its times stretched.
"""

import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from statistics import mean, median
from typing import Any

import negfbench as nb

STRETCHES = (1.15, 1.3, 2.0)


def sweep(path: Path) -> nb.Results:
    if not path.with_suffix(".html").exists():
        start = time.monotonic()
        subprocess.run([sys.executable, "-m", "negfbench", "bench", "--out", path, "--force"], capture_output=True)
        print(f"{path.name} took {time.monotonic() - start:.0f} s", flush=True)
    return nb.load_results(path)


def stretched(results: nb.Results, factor: float) -> nb.Results:
    cells = [replace(cell, samples=[factor * each for each in cell.samples]) for cell in results.cells if cell.ok]
    return replace(results, cells=cells, runs=[])


def intervals(old: nb.Results, new: nb.Results) -> str:
    """Of the old ratios to the fastest. A new ratio is taken to the same kernel, though another may now be ahead."""

    def by_cell(results: nb.Results) -> dict[tuple[object, ...], dict[str, Any]]:
        return {(workload(row), row["kernel"]): row for row in results.rows() if row["rank"]}

    def workload(row: dict[str, Any]) -> tuple[object, ...]:
        return row["interaction"], row["batch"], row["size"]

    def over_fastest(row: dict[str, Any]) -> float:
        return 1.0 if row["rank"] == 1 else float(row["over_fastest"])

    before, after = by_cell(old), by_cell(new)
    fastest = {place: kernel for (place, kernel), row in before.items() if row["rank"] == 1}
    widths, covered = [], []
    for (place, kernel), row in before.items():
        if kernel != fastest[place] and row["over_fastest_low"] and (place, kernel) in after:
            ratio = over_fastest(after[place, kernel]) / over_fastest(after[place, fastest[place]])
            widths.append((row["over_fastest_high"] / row["over_fastest_low"]) ** 0.5 - 1)
            covered.append(row["over_fastest_low"] <= ratio <= row["over_fastest_high"])
    return f"±{median(widths):.1%} in the median, which covers {mean(covered):.0%} of {len(covered)} ratios"


def main(folder: Path, sweeps: int) -> None:
    pairs = list(permutations([sweep(folder / f"sweep-{number}.json") for number in range(sweeps)], 2))
    print(*(intervals(old, new) for old, new in pairs), sep="\n")
    comparisons = [nb.compare(old, new) for old, new in pairs]
    print(f"unchanged code passed {sum(each.ok for each in comparisons)} of {len(pairs)} comparisons")
    print("  cells:", dict(Counter(change.verdict for each in comparisons for change in each)))
    for factor in STRETCHES:
        comparisons = [nb.compare(old, stretched(new, factor)) for old, new in pairs]
        print(f"kernels' times × {factor}: {sum(not each.ok for each in comparisons)} comparisons failed")
        print("  cells:", dict(Counter(change.verdict for each in comparisons for change in each)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 4)
