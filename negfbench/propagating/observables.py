"""What is derived from a trajectory and stored with it."""

from collections.abc import Mapping

import numpy as np

from ..inputs.job import Kick
from ..model.validation import Array
from .spectra import absorption_spectrum, spectral_function
from .trajectory import Run

SPECTRA = ("absorption", "spectral_function")
"""These observables have two columns, ω and the value. All others follow the run's times."""


def observe(run: Run, operators: Mapping[str, Array], kick: Kick | None) -> dict[str, Array]:
    """Operators go by their names in angle brackets, which cannot clash with ours."""
    found = {"occupations": run.occupations, "natural_occupations": run.natural_occupations}
    found |= {f"<{name}>": run.expectation(matrix) for name, matrix in operators.items()}
    if kick and (run.times > kick.time).sum() > 2:
        found["absorption"] = np.transpose(
            absorption_spectrum(run, kick.operator, kick.strength, kick.time, kick.width)
        )
    if {"lesser", "greater"} <= run.extras.keys():
        found["spectral_function"] = np.transpose(spectral_function(run))
    return found
