"""Judge every installed plugin against itself as of a git revision: python tools/gate.py REVISION

Exits 1 if one is slower or wrong. A plugin that the revision lacks is only verified.
"""

import sys

import negfbench as nb

# With this many workloads, a smaller threshold would now and then stop an innocent change.
THRESHOLD = 0.05
PRECISION = 0.02
SIZES = [6, 24]
BUDGET = 0.1


def main(base: str) -> int:
    passed = True
    workloads: dict[str, dict] = {name: {"sizes": SIZES, "budget": BUDGET} for name in nb.kernels()}
    workloads |= {name: {"sizes": SIZES[:1]} for name in nb.propagators()}
    for name, workload in workloads.items():
        duels = nb.versus(f"{name}@{base}", name, **workload, precision=PRECISION, threshold=THRESHOLD)
        print(duels, end="\n\n", flush=True)
        passed &= duels.ok
    return 0 if passed else 1


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1]))
    except nb.InputError as error:
        sys.exit(f"gate: {error}")
