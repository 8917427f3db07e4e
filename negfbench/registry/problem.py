"""What a propagator is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arguments import finite_number
from ..host.ranks import Team
from ..model.formulas import SECOND_BORN
from ..model.state import State
from ..model.system import System
from ..model.validation import Array, hermitian_matrix

Sigma = Callable[[Array, Array], Array]
Drive = Callable[[float], Any]
Ramp = Callable[[float], float]


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The physics of a run, without its numerics.

    - `system`: The `System`.
    - `rho0`: The density matrix at t = 0, per spin or of spin orbitals.
    - `drive`: t → Hermitian matrix added to h.
    - `ramp`: t → λ, which scales each vertex of the self-energy beyond Σ_HF.
    - `ramp_mean_field`: Whether λ scales Σ_HF too, and so the whole interaction.
    - `initial`: The correlations at t = 0, of a kind in the propagator's `states`. Their ρ, after any `kick`, is
      `rho0`.
    - `kick`: A unitary that has acted on every particle of `initial` at t = 0.
    """

    system: System
    rho0: Array
    drive: Drive | None = None
    ramp: Ramp | None = None
    ramp_mean_field: bool = False
    initial: State | None = None
    kick: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """One request for a correlated state.

    - `system`: The `System`.
    - `sigma`: The chosen kernel, for a propagator that takes one.
    - `options`: Each of the propagator's `equilibrium_options`: the user's value, or else the default.
    - `diagram`: As in a `Problem`.
    """

    system: System
    sigma: Sigma | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    diagram: str | None = SECOND_BORN


def _go_on(done: int) -> None:
    """Do nothing. This is the default `pause`, for when nobody is waiting."""


@dataclass(frozen=True, kw_only=True)
class Problem(Setup):
    """One validated propagation.

    It is a `Setup`, with its `system`, `rho0`, `drive`, `ramp`, `ramp_mean_field`, `initial` and `kick`, and has these:

    - `dt`: The spacing of the points, in inverse units of energy.
    - `steps`: The number of points after t = 0.
    - `sigma`: The chosen kernel, for a propagator that takes one.
    - `options`: Every option that the propagator declares: the user's value, or else the default.
    - `diagram`: One of the propagator's `diagrams`, or None if it has none.
    - `start`: Steps that an earlier run has done. Above 0 only for a propagator whose `Steps` give a `state`.
    - `checkpoint`: That run's last `state` and `extras`.
    - `team`: The ranks that share the run. More than one only for a propagator that is `parallel`.
    - `per_momentum`: What the propagator's own `per_momentum` has answered. If true, there is no `sigma`.
    - `pause`: For a propagator that takes many steps of its own between two points: call it on all ranks between them,
      with the number of the last point that was yielded. The core may then take a checkpoint, or end the run on a
      signal.
    """

    dt: float
    steps: int
    sigma: Sigma | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    diagram: str | None = SECOND_BORN
    start: int = 0
    checkpoint: Mapping[str, Array] | None = None
    team: Team = field(default_factory=Team)
    per_momentum: bool = False
    pause: Callable[[int], None] = _go_on

    def h(self, t: float) -> Array:
        """Return the one-body Hamiltonian at time t, with the drive."""
        if self.drive is None:
            return self.system.h
        return self.system.h + hermitian_matrix(f"drive({t:g})", self.drive(t), self.system.size)

    def coupling(self, t: float) -> float:
        """Return the ramp's λ(t), or 1 if there is no ramp."""
        if self.ramp is None:
            return 1.0
        value = self.ramp(t)
        return finite_number(f"ramp({t:g})", float(value) if isinstance(value, np.bool_) else value)

    def mean_field_coupling(self, t: float) -> float:
        """Return the factor on Σ_HF: λ(t) or 1."""
        return self.coupling(t) if self.ramp_mean_field else 1.0

    def fock(self, t: float, rho: Array) -> Array:
        """Return F = h(t) + Σ_HF[ρ]."""
        field = self.system.mean_field(rho)
        return self.h(t) + (self.coupling(t) * field if self.ramp_mean_field else field)


@dataclass(frozen=True, kw_only=True)
class Steps:
    """The next k points of the time grid. The core copies what it keeps.

    - `rho`: Shape (k, N, N), or (N, N) for one point.
    - `correlation_energy`: −i tr J at each point, or half of that for spin orbitals.
    - `state`: Gives the arrays that a later run needs to go on from here, on any number of ranks. It is called on all
      ranks, before the propagator advances again, and what rank 0 returns is stored.
    - `extras`: Gives further results of the run so far, which become `Run.extras`.
    - `initial_correlation_energy`: At t = 0, where a kick may have changed that of the `initial` state. Only the first
      `Steps` need give it.
    """

    rho: Array
    correlation_energy: Array | float
    state: Callable[[], Mapping[str, Array]] | None = None
    extras: Callable[[], Mapping[str, Array]] | None = None
    initial_correlation_energy: float | None = None
