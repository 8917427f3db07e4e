"""Judge every installed plugin against itself as of a git revision: python tools/gate.py REVISION

Exits 1 if one is slower, is wrong or does not load. A plugin that the revision lacks is only verified.
"""

import sys
from typing import Any

import negfbench as nb
from negfbench.evaluating.eligible import second_born_kernels
from negfbench.registry.loading import registry

# With this many workloads, a smaller threshold would now and then stop an innocent change.
THRESHOLD = 0.05
PRECISION = 0.02
KERNEL_WORKLOADS = {"sizes": [6, 24], "budget": 0.1}
RUN_WORKLOADS = {"case": "hubbard", "sizes": [6]}


def main(base: str) -> int:
    faults, compared = [str(error) for error in registry().errors], 0
    plugins: list[tuple[str, dict[str, Any]]] = [(kernel.name, KERNEL_WORKLOADS) for kernel in second_born_kernels()]
    for name, workloads in plugins + [(name, RUN_WORKLOADS) for name in nb.propagators()]:
        try:
            duels = nb.versus(f"{name}@{base}", name, **workloads, precision=PRECISION, threshold=THRESHOLD)
        except nb.InputError as error:
            print(f"{name} is not compared: {error}", end="\n\n", flush=True)
            continue
        print(duels, end="\n\n", flush=True)
        compared += 1
        faults += [] if duels.ok else [f"{name} is slower or has failed"]
    faults += [] if compared else [f"no plugin could be compared with {base}"]
    print("\n".join(faults) or f"{compared} plugins pass.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
