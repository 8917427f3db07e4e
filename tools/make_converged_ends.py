"""Store the ends that asv's runs are verified against: PYTHONPATH=. python tools/make_converged_ends.py

Run it when a new set of equations is added. Ends that are stored already are kept, since a propagator that has
gone wrong must not become its own reference.
"""

import numpy as np

import negfbench as nb
from benchmarks.verified_runs import CONVERGED_ENDS, HEAVY, LATTICE, SIZE, STEPS, end_key

FINER = 4
TOLERANCE = 1e-12


def converged_rho(propagator: nb.Propagator, case: nb.Case, size: int, steps: int) -> np.ndarray:
    setup = case.build(size)
    options = {"tolerance": TOLERANCE} if "tolerance" in propagator.options else {}
    run = nb.propagate(
        setup.system, setup.rho0, case.dt / FINER, FINER * steps, propagator.name, drive=setup.drive, options=options
    )
    return run.rho[-1]


def main() -> None:
    ends = dict(np.load(CONVERGED_ENDS)) if CONVERGED_ENDS.exists() else {}
    # Of two solvers of the same equations, an adaptive one converges further.
    for propagator in sorted(nb.propagators().values(), key=lambda each: "tolerance" not in each.options):
        for case, steps in STEPS.items():
            if (key := end_key(propagator, case, SIZE)) not in ends:
                ends[key] = converged_rho(propagator, nb.cases()[case], SIZE, steps)
    for name, (case, size, steps) in [*HEAVY.items(), ("kbe", LATTICE)]:
        propagator = nb.propagators()[name]
        if (key := end_key(propagator, case, size)) not in ends:
            ends[key] = converged_rho(propagator, nb.cases()[case], size, steps)
    np.savez_compressed(CONVERGED_ENDS, **ends)


if __name__ == "__main__":
    main()
