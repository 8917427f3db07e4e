"""Tell the user when a trajectory should not be trusted."""

import warnings

import numpy as np

from ..errors import PhysicsWarning
from .trajectory import Run

OCCUPATION_SLACK = 1e-3
RELATIVE_DRIFT = 1e-2
# Diagonalising every ρ would cost a fast propagator a fifth of its time.
OCCUPATION_SAMPLES = 250


class BlowUp(ArithmeticError):
    """The propagation broke down. `run` holds the trajectory up to that point."""

    def __init__(self, run: Run, cause: str) -> None:
        super().__init__(run, cause)
        self.run, self.cause = run, cause

    def __str__(self) -> str:
        return (
            f"the run blew up after t = {self.run.times[-1]:g}: {self.cause}; {_finer(self.run)}, "
            "and if that changes nothing, weaken the interaction or switch it on with a ramp"
        )


def doubts(run: Run) -> list[str]:
    found = []
    sampled = np.unique(np.linspace(0, len(run.times) - 1, OCCUPATION_SAMPLES).astype(int))
    excess = np.abs(np.linalg.eigvalsh(run.rho[sampled]) - 0.5).max(axis=1) - 0.5
    if excess.max() > OCCUPATION_SLACK:
        first = run.times[sampled[np.argmax(excess > OCCUPATION_SLACK)]]
        found.append(
            f"natural occupations leave [0, 1] by up to {excess.max():.2g}, from t = {first:g}; "
            f"{_finer(run)}, and if they still do, the approximation fails at this coupling"
        )
    # The total energy has an arbitrary zero, so the drift is set against the energy that is being exchanged.
    scale = max(np.abs(run.correlation_energy).max(), 1e-3)
    if not run.settings["driven"] and run.energy_drift > RELATIVE_DRIFT * scale:
        found.append(f"the energy should be constant but drifts by {run.energy_drift:.2g}; {_finer(run)}")
    return found


def warn_if_unhealthy(run: Run) -> None:
    for doubt in doubts(run):
        warnings.warn(doubt, PhysicsWarning, stacklevel=3)


def _finer(run: Run) -> str:
    if "tolerance" in run.settings["options"]:
        return "try a smaller tolerance"
    return f"try a smaller dt, such as {run.settings['dt'] / 2:g}"
