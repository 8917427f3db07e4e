"""What is derived from a trajectory and stored with it."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..inputs.schedule import GAUSSIAN_REACH, Kick
from ..model.spin import pairs_spins
from ..model.system import System
from ..model.validation import Array
from .absorption import Response, dipole_strength, numerical_doubts
from .belonging import require_reference_of
from .recorder import RESPONSE
from .trajectory import Run
from .two_time import spectral_function

SPECTRA = ("absorption", "spectral_function")
"""These observables have two columns, ω and the value. All others follow the run's times."""


def observe(run: Run, operators: Mapping[str, Array], system: System) -> dict[str, Array]:
    """Operators go by their names in angle brackets, which cannot clash with ours."""
    found = {"occupations": run.occupations, "natural_occupations": run.natural_occupations}
    if system.spin_orbitals and pairs_spins(system.operators):
        up, down = np.split(run.occupations, 2, axis=1)
        found["magnetisation"] = up - down
    found |= {f"<{name}>": run.expectation(matrix) for name, matrix in operators.items()}
    if {"lesser", "greater"} <= run.extras.keys():
        found["spectral_function"] = np.transpose(spectral_function(run))
    return found


def absorption(run: Run, unkicked: Run, kick: Kick) -> tuple[Array | None, list[str]]:
    """The observable, as far as both runs got, and any doubts of it."""
    try:
        require_reference_of(run, unkicked)
    except InputError as refusal:
        return None, [f"there is no spectrum: {refusal}; run both again with --force"]
    dt = run.settings["dt"]
    if RESPONSE in run.extras and RESPONSE in unkicked.extras:
        spacing, signals = dt, [each.extras[RESPONSE] for each in (run, unkicked)]
    else:
        spacing, signals = dt * run.settings["stride"], [each.expectation(kick.operator) for each in (run, unkicked)]
    shared = min(map(len, signals))
    response = Response(spacing, signals[0][:shared] - signals[1][:shared])
    if (response.times > kick.time).sum() < 3:
        return None, ["there is no spectrum, as the run ends within three points of the kick"]
    spectrum = np.transpose(dipole_strength(response, kick.strength, kick.time, kick.width_at(dt)))
    doubts, after = numerical_doubts(run, spacing, kick.operator, kick.strength), response.times[-1] - kick.time
    if kick.time and (after < GAUSSIAN_REACH * kick.width_at(dt) or after * run.settings["fastest_frequency"] < 4):
        doubts.append(f"the run ends only {after:.2g} after the kick, too soon for a spectrum; take more steps")
    return spectrum, doubts
