"""Judge every installed plugin against itself as of a git revision, on every benchmark: python tools/gate.py REVISION

Exits 1 if one is slower, is wrong or does not load. A plugin that the revision lacks is only verified.
"""

import sys

import negfbench as nb
from negfbench.errors import Refused
from negfbench.registry.loading import registry
from negfbench.suites.choosing import installed_suites

# With this many workloads, a smaller threshold would now and then stop an innocent change.
THRESHOLD = 0.05
PRECISION = 0.02


def main(base: str) -> int:
    faults, compared = [str(error) for error in registry().errors], 0
    for suite in installed_suites():
        for name, choices in suite.gate():
            try:
                ratios = nb.versus(
                    f"{name}@{base}", name, benchmark=suite.name, **choices, precision=PRECISION, threshold=THRESHOLD
                )
            except nb.InputError as error:
                if isinstance(error, Refused) or str(error).startswith("the working tree"):
                    faults.append(f"{suite.name}: {error}")
                print(f"{suite.name}: {name} is not compared: {error}", end="\n\n", flush=True)
                continue
            print(f"{suite.name}: {ratios}", end="\n\n", flush=True)
            compared += 1
            if any(each.regression for each in ratios):
                faults.append(f"{suite.name}: {name} is slower or has failed")
    if not compared:
        faults.append(f"no plugin could be compared with {base}")
    print("\n".join(faults) or f"All {compared} comparisons pass.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
