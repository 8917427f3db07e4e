"""Run pairs on molecules to t = 1000, from its own state: python tools/long_molecules.py [MOLECULE ...]"""

import sys

from molecules import MOLECULES, kicked, lowest_line, molecule

import negfbench as nb

END = 1000


def main(names: list[str]) -> None:
    for name in names or MOLECULES:
        system = molecule(name)
        for diagram in ("dsl", "second-born"):
            state = nb.equilibrium(system, "pairs", diagram=diagram)
            run = kicked(system, state, 0.1, END, {"propagator": "pairs"})
            occupations = run.natural_occupations
            print(
                f"{name}, {diagram}: line {lowest_line(system, run, None):.4f}, energy drift {run.energy_drift:.0e}, "
                f"occupations {occupations.min():.5f} to {occupations.max():.5f}, "
                f"{state.settings['seconds']:.0f} s for the state and {run.settings['seconds']:.0f} s for the run",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
