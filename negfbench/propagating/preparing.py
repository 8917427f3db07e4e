"""Have a propagator prepare the state that its own equations leave at rest."""

import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, PhysicsWarning, unknown_name
from ..evaluating.adapter import SelfEnergy
from ..model.state import State, physics_of
from ..model.system import System, mean_field_energy, require_system
from ..model.validation import read_only
from ..registry.loading import propagators, registry
from ..registry.problem import Preparation, Setup
from ..registry.records import Propagator
from .driver import DEFAULT_PROPAGATOR, prepare_kernel
from .health import OCCUPATION_SLACK


def equilibrium(
    system: System, propagator: str = DEFAULT_PROPAGATOR, kernel: str | None = None, **options: Any
) -> State:
    """The correlated state that a propagator leaves at rest. `propagate` takes it in place of ρ₀.

    `options` are the propagator's own:

    - "kbe": thermal second Born (GF2) at the inverse temperature `beta`, with any `kernel`. It has the system's
      electron count, unless you give `mu`. `tolerance` and `iterations` bound the self-consistency.
    - "g1g2" and "gkba": Hartree-Fock, with correlations switched on over `duration`, to a `tolerance` per step.
    - "exact": the many-body ground state, to a `tolerance`.

    For example:

        state = nb.equilibrium(system, "kbe", beta=20.0)
        run = nb.propagate(system, state, dt=0.05, steps=100, propagator="kbe", drive=pulse)
    """
    state = prepare(require_system(system), registry().find("propagator", propagator), kernel, options)
    for doubt in state_doubts(state):
        warnings.warn(doubt, PhysicsWarning, stacklevel=2)
    return state


def prepare(system: System, propagator: Propagator, kernel: str | None, options: Mapping[str, Any]) -> State:
    require_offer(propagator, options)
    # An approximate kernel is raced on a half-filled basis, since the state is not known yet.
    sigma = prepare_kernel(propagator, kernel, Setup(system=system, rho0=np.eye(system.size) / 2))
    return prepare_with(system, propagator, sigma, options)


def require_offer(propagator: Propagator, options: Iterable[str]) -> None:
    offering = {name: other for name, other in propagators().items() if other.equilibrium}
    if not propagator.equilibrium:
        raise InputError(f"{propagator.name} prepares no correlated state; choose from: {', '.join(offering)}")
    for option in sorted(set(options) - propagator.equilibrium_options.keys()):
        if takers := [name for name, other in offering.items() if option in other.equilibrium_options]:
            raise InputError(f"the state of {propagator.name} takes no {option}; that is for {' and '.join(takers)}")
        raise unknown_name(f"option for the state of {propagator.name}", option, propagator.equilibrium_options)


def prepare_with(system: System, propagator: Propagator, sigma: SelfEnergy | None, options: Mapping[str, Any]) -> State:
    assert propagator.equilibrium
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    preparation = Preparation(system=system, sigma=sigma, options={**propagator.equilibrium_options, **given})
    started = time.perf_counter()
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            state = propagator.equilibrium(preparation)
        if not isinstance(state, State) or np.shape(state.rho) != system.h.shape:
            raise InputError(f"propagator {propagator.name!r} must give a State with a rho of shape {system.h.shape}")
        if not np.isfinite([np.abs(state.rho).max(), state.correlation_energy]).all():
            raise FloatingPointError("it is not finite")
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        raise InputError(f"{propagator.name} found no state: {error}; the coupling may be too strong for it") from None
    rho = read_only(np.array(state.rho, complex))
    settings = {
        "propagator": propagator.name,
        "options": dict(preparation.options),
        "kernel": sigma.kernel if sigma else None,
        **({"approximate": True} if sigma and sigma.approximate and "kernel" not in state.settings else {}),
        "n_electrons": system.n_electrons,
        **state.settings,
        "seconds": time.perf_counter() - started,
    }
    energy = mean_field_energy(system.h, system.interaction.mean_field(rho), rho) + system.e_core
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


def state_doubts(state: State) -> list[str]:
    if (excess := np.abs(state.natural_occupations - 0.5).max() - 0.5) > OCCUPATION_SLACK:
        return [
            f"the state's natural occupations leave [0, 1] by {excess:.2g}; the approximation fails at this coupling"
        ]
    return []
