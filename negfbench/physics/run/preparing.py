"""Have a propagator prepare the state that its own equations leave at rest."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError, PhysicsWarning
from ...harness.candidates.finding import single_candidate
from ...model.identity import physics_of, settings_of
from ...model.state import State
from ...model.system import System, mean_field_energy, require_system
from ...model.validation import read_only
from ...registry.problem import Preparation, Setup
from ...registry.records import Propagator
from ..propagators import (
    PROPAGATORS,
    require_offer,
    require_takes_system,
    settings_in_name,
    shared_with_state,
    solved_diagram,
    stand_in_advice,
)
from ..sigma.kernels import SelfEnergy
from ..trajectory import OCCUPATION_SLACK, occupation_excess
from .stepping import DEFAULT_PROPAGATOR, prepare_kernel


def equilibrium(
    system: System,
    propagator: Any = DEFAULT_PROPAGATOR,
    kernel: Any = None,
    *,
    diagram: str | None = None,
    **options: Any,
) -> State:
    """Return the correlated state of `system` that `propagator` leaves at rest. `propagate` takes it in place of ρ₀.

    `options` are the propagator's own:

    - "kbe": thermal second Born (GF2) at the inverse temperature `beta`, with any `kernel`. A system with a gap needs
      no `beta`. It has the system's electron count, unless you give `mu`. `tolerance` and `iterations` bound the
      self-consistency. A system with `cells` is solved for each k where it can be, unless `momentum` is False.
    - "g1g2" and "gkba": Hartree-Fock, with correlations switched on over `duration`, by default a few periods of the
      gap, to a `tolerance` per step. The `diagram` is as in `propagate`.
    - "pairs": the same for its own equations, over a longer `duration`.
    - "exact": the many-body ground state, to a `tolerance`.

    >>> dimer = nb.System([[0, -1], [-1, 0]], nb.Diagonal([1, 1]), n_electrons=2)
    >>> round(nb.equilibrium(dimer, "exact").energy, 6)
    -1.561553
    """
    candidate = single_candidate(propagator, PROPAGATORS, here=True)
    # The options in a name are those of a run. Only its diagram and `momentum` bear on a state.
    diagram, of_run = settings_in_name(candidate, diagram, None)
    if shared_with_state(of_run).keys() <= candidate.plain.equilibrium_options.keys():
        options = shared_with_state(of_run) | options
    state = prepare(require_system(system), candidate.plain, kernel, options, diagram)
    for doubt in state_doubts(state, candidate.plain, system):
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return state


def prepare(
    system: System, propagator: Propagator, kernel: str | None, options: Mapping[str, Any], diagram: str | None = None
) -> State:
    require_offer(propagator, options)
    require_takes_system(propagator, system)
    # An approximate kernel is chosen on a half-filled basis, since the state is not known yet.
    sigma = prepare_kernel(propagator, kernel, Setup(system=system, rho0=np.eye(system.size) / 2))
    return prepare_with(system, propagator, sigma, options, diagram)


def preparation_of(
    system: System, propagator: Propagator, sigma: SelfEnergy | None, options: Mapping[str, Any], diagram: str | None
) -> Preparation:
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    return Preparation(
        system=system,
        sigma=sigma,
        diagram=solved_diagram(propagator, diagram),
        options={**propagator.equilibrium_options, **given},
    )


def prepare_with(
    system: System,
    propagator: Propagator,
    sigma: SelfEnergy | None,
    options: Mapping[str, Any],
    diagram: str | None = None,
) -> State:
    assert propagator.equilibrium
    preparation = preparation_of(system, propagator, sigma, options, diagram)
    started = time.perf_counter()
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            state = propagator.equilibrium(preparation)
        if not isinstance(state, State) or np.shape(state.rho) != system.h.shape:
            raise InputError(f"propagator {propagator.name!r} must give a State with a rho of shape {system.h.shape}")
        if not np.isfinite([np.abs(state.rho).max(), state.correlation_energy]).all():
            raise FloatingPointError("it is not finite")
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        mend = "the coupling may be too strong for it" + stand_in_advice(propagator, system)
        raise InputError(f"{propagator.name} found no state: {error}; {mend}") from None
    rho = read_only(np.array(state.rho, complex))
    settings = {
        "propagator": propagator.name,
        "options": dict(preparation.options),
        "kernel": sigma.kernel if sigma else None,
        **({"approximate": True} if sigma and sigma.approximate and "kernel" not in state.settings else {}),
        "diagram": preparation.diagram,
        **settings_of(system),
        **state.settings,
        "seconds": time.perf_counter() - started,
    }
    energy = mean_field_energy(system.h, system.mean_field(rho), rho, system.capacity) + system.e_core
    return replace(
        state,
        rho=rho,
        correlation_energy=float(state.correlation_energy),
        residual=float(state.residual),
        arrays={name: read_only(np.array(array, copy=None)) for name, array in state.arrays.items()},
        settings=settings,
        energy=float(energy + state.correlation_energy),
        physics=physics_of(system),
    )


def state_doubts(state: State, propagator: Propagator, system: System) -> list[str]:
    found = []
    if (excess := occupation_excess(state.rho)) > OCCUPATION_SLACK:
        found.append(
            f"the state's natural occupations leave [0, 1] by {excess:.2g}; the approximation fails at this coupling"
            + stand_in_advice(propagator, system)
        )
    return [*found, state.settings["doubt"]] if "doubt" in state.settings else found
