"""How an error in Σ grows into one in ρ and the energy along gkba: python tools/error_growth.py [PLOT]

Each run starts from Hartree-Fock and is set against the same run with the exact kernel.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import negfbench as nb
from negfbench.harness.results.style import COLOURS, panels, save_figure, shared_legend
from negfbench.model.formulas import relative_error
from negfbench.suites.self_energy import of_case

SIZES = {"hydrogen": 24, "methane": 16}
KERNELS = ("gemm:precision=single", "sparse:threshold=1e-3", "sparse:threshold=1e-2", "stochastic:samples=100")
DT, STEPS = 0.1, 100


def trajectory(setup: nb.Setup, kernel: str) -> nb.Run:
    try:
        return nb.propagate(setup.system, setup.rho0, DT, STEPS, "gkba", kernel)
    except nb.BlowUp as stop:
        return stop.run


def main(plot: Path) -> None:
    figure, axes = panels(2 * len(SIZES), columns=2)
    lines = {}
    for column, (case, size) in enumerate(SIZES.items()):
        setup, (interaction, motion) = nb.cases()[case].build(size), of_case(nb.cases()[case], size)
        inputs = motion.green_functions(8, np.random.default_rng(0))
        exact, exact_sigma = trajectory(setup, "gemm"), nb.self_energy(interaction)(*inputs)
        print(f"{case}, N_b = {size}: the largest |E_corr| is {np.abs(exact.correlation_energy).max():.2g}")
        for kernel, colour in zip(KERNELS, COLOURS, strict=False):
            sigma = nb.self_energy(interaction, kernel)
            if sigma.note:
                print(f"  {kernel}: {sigma.note}")
                continue
            run = trajectory(setup, kernel)
            done = len(run.times)
            errors = np.abs(run.rho - exact.rho[:done]).max(axis=(1, 2)), np.abs(run.energy - exact.energy[:done])
            print(
                f"  {kernel}: Σ {relative_error(sigma(*inputs), exact_sigma):.1e}; up to t = {run.times[-1]:g},",
                f"ρ {errors[0].max():.1e}, energy {errors[1].max():.1e},",
                f"E_corr {np.abs(run.correlation_energy - exact.correlation_energy[:done]).max():.1e}",
                flush=True,
            )
            for panel, error, label in zip(axes[column::2], errors, ("ρ", "the energy"), strict=True):
                (lines[kernel],) = panel.semilogy(run.times[1:], np.maximum.accumulate(error)[1:], color=colour)
                panel.set(xlabel="t", ylabel=f"largest error so far in {label}", title=f"{case}, $N_b$ = {size}")
    shared_legend(figure, lines)
    save_figure(figure, plot.with_suffix(""))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(Path(sys.argv[1] if len(sys.argv) > 1 else "error-growth.png"))
