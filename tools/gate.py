"""Judge every installed plugin against itself as of a git revision, on every benchmark: python tools/gate.py REVISION

Exits 1 if one is slower, is wrong or does not load. A plugin that the revision lacks is only verified.
With --markdown FILE, a summary is added to that file, as for the job summary of a pull request.
"""

import argparse
import sys
from pathlib import Path

import negfbench as nb
from negfbench.cli.console import MOST_SUMMARY_ROWS
from negfbench.display import Alert, Block, as_markdown
from negfbench.errors import Refused
from negfbench.registry.loading import registry
from negfbench.suites.choosing import installed_suites

# With this many workloads, a smaller threshold would now and then stop an innocent change.
THRESHOLD = 0.05
PRECISION = 0.02


def main(base: str, markdown: Path | None = None) -> int:
    details: list[Block] = []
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
                details += [f"On {suite.name}:", *ratios._summary()]
    if not compared:
        faults.append(f"no plugin could be compared with {base}")
    print(answer := "\n".join(faults) or f"All {compared} comparisons pass.")
    if markdown:
        with markdown.open("a", encoding="utf-8") as file:
            print(as_markdown([Alert(answer) if faults else answer, *details], MOST_SUMMARY_ROWS), file=file)
    return 1 if faults else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base", metavar="REVISION")
    parser.add_argument("--markdown", type=Path, metavar="FILE")
    sys.exit(main(**vars(parser.parse_args())))
