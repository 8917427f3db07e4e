"""kbe on the Hubbard quench at N_b = 4, with and without a limited memory: python tools/limited_memory.py"""

import numpy as np

import negfbench as nb
from negfbench.host.threads import limited_threads

MEMORY = 16
STEPS = 2000
# At the case's own step of 0.01, the run would be hardly longer than the memory.
DT = 0.05


def run_of(propagator: str, steps: int) -> nb.Run:
    setup = nb.cases()["hubbard"].build(4)
    return nb.propagate(setup.system, setup.rho0, DT, steps, propagator, "gemm")


def main() -> None:
    run_of("kbe", 10)
    whole = run_of("kbe", STEPS)
    print(f"kbe, {STEPS} steps: {whole.settings['seconds']:.1f} s")
    for steps in (STEPS, 2 * STEPS, 4 * STEPS):
        run = run_of(f"kbe:memory={MEMORY}", steps)
        error = np.abs(run.rho[: STEPS + 1] - whole.rho).max()
        print(f"memory={MEMORY}, {steps} steps: {run.settings['seconds']:.1f} s, Δρ {error:.0e} in the first {STEPS}")


if __name__ == "__main__":
    with limited_threads(1):
        main()
