"""The errors of every solver against `exact`, for the table of docs/propagators.md: python tools/solver_table.py"""

import warnings
from typing import Any

import numpy as np
from molecules import kicked, lowest_line, molecule

import negfbench as nb

SOLVERS: dict[str, dict[str, Any]] = {
    "exact": {"propagator": "exact"},
    "TDHF": {"propagator": "g1g2", "ramp": lambda t: 0.0},
    **{f"g1g2 {name}": {"propagator": "g1g2", "diagram": name} for name in nb.propagators()["g1g2"].diagrams},
    "kbe": {"propagator": "kbe"},
    **{f"pairs {name}": {"propagator": "pairs", "diagram": name} for name in nb.propagators()["pairs"].diagrams},
}
QUENCH_STEPS, SPECTRUM_END, DT = 80, 80, 0.1
# A run whose occupations leave [0, 1] by more has no line.
MOST_EXCESS = 0.01


def state_at_rest(system: nb.System, solver: dict[str, Any]) -> Any:
    if "ramp" in solver:
        return nb.hartree_fock(system).rho
    cold: dict[str, Any] = {"beta": 100.0} if solver["propagator"] == "kbe" else {}
    return nb.equilibrium(system, **solver, **cold)


def line(system: nb.System, solver: dict[str, Any]) -> float:
    try:
        state = state_at_rest(system, solver)
        runs = [kicked(system, state, DT, SPECTRUM_END, solver), kicked(system, state, DT, SPECTRUM_END, solver, 0.0)]
    except (nb.BlowUp, nb.InputError):
        return np.nan
    is_physical = np.abs(runs[0].natural_occupations - 0.5).max() < 0.5 + MOST_EXCESS
    return lowest_line(system, *runs) if is_physical else np.nan


def main() -> None:
    warnings.simplefilter("ignore", nb.PhysicsWarning)
    chain, methane = nb.cases()["hubbard"].build(6), nb.cases()["methane"].build(8)
    weak = nb.System(chain.system.h, nb.Diagonal([0.5] * 6))
    quenches, systems = [(weak, chain.rho0), (methane.system, methane.rho0)], [molecule("H2"), molecule("LiH")]
    exact: list[Any] = []
    print("solver: error of ρ for hubbard and methane, error of the line for H2 and LiH")
    for name, solver in SOLVERS.items():
        found: list[Any] = [nb.propagate(*each, DT / 2, QUENCH_STEPS, **solver).rho for each in quenches]
        found += [line(system, solver) for system in systems]
        exact = exact or found
        print(
            f"{name}:",
            *(f"{np.abs(ours - theirs).max():.1e}" for ours, theirs in zip(found, exact, strict=True)),
            flush=True,
        )


if __name__ == "__main__":
    main()
