"""What is done to a system in time: kicks, pulses, quenches, and the switching of correlations.

A pulse or a quench whose `operator` is a vector, and no matrix, is a vector potential in that direction.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...model.interactions import level_spread
from ...model.validation import Array, dagger
from ...registry.problem import Drive, Setup
from ...toolkit.multistep import unitary
from ...toolkit.switching import smooth_step
from .lattices import Bonds

# A Gaussian is over within this many widths of its centre.
GAUSSIAN_REACH = 5


@dataclass(frozen=True)
class Pulse:
    """The drive amplitude · exp(−τ² / 2 width²) · cos(frequency τ + phase) · operator, with τ = t − time."""

    operator: Array
    amplitude: float
    time: float
    width: float
    frequency: float = 0.0
    phase: float = 0.0

    def __call__(self, t: float) -> Array:
        widths = (t - self.time) / self.width
        envelope = self.amplitude * math.exp(-widths * widths / 2)
        return envelope * math.cos(self.frequency * (t - self.time) + self.phase) * self.operator


@dataclass(frozen=True)
class Quench:
    """The drive strength · operator, from `time` on."""

    operator: Array
    strength: float
    time: float

    def __call__(self, t: float) -> Array:
        return self.strength * (t >= self.time) * self.operator


def is_light(event: Pulse | Quench) -> bool:
    """Tell whether the event is a vector potential."""
    return event.operator.ndim == 1


@dataclass(frozen=True)
class Kick:
    """exp(−i strength · operator). At t = 0 it acts at once; later it is a Gaussian, since no stepper takes a δ."""

    operator: Array
    strength: float
    time: float
    width: float | None
    """The width of the Gaussian. None stands for one step, or for no width at t = 0."""
    name: str = ""
    """The name of its operator, if that has one."""

    @property
    def is_felt(self) -> bool:
        """Whether its operator is more than a constant, which only turns the phase."""
        return level_spread(self.operator) > 1e-9 * max(1.0, np.abs(self.operator).max())

    def width_at(self, dt: float) -> float:
        return self.width or (dt if self.time else 0.0)

    def as_pulse(self, width: float) -> Pulse:
        return Pulse(self.operator, self.strength / (width * math.sqrt(2 * math.pi)), self.time, width)


def kicked(setup: Setup, generator: Array) -> Setup:
    """Return the setup after the kick exp(−i generator) at t = 0."""
    u = unitary(generator)
    kick = None if setup.initial is None else u if setup.kick is None else u @ setup.kick
    return replace(setup, rho0=u @ setup.rho0 @ dagger(u), kick=kick)


@dataclass(frozen=True)
class Switching:
    """λ(t) = strength · smooth_step(t / duration)."""

    duration: float = 0.0
    strength: float = 1.0
    mean_field: bool = False

    def __call__(self, t: float) -> float:
        return self.strength * (1.0 if t >= self.duration else smooth_step(t / self.duration))


@dataclass(frozen=True)
class Schedule:
    kicks: tuple[Kick, ...] = ()
    pulses: tuple[Pulse, ...] = ()
    quenches: tuple[Quench, ...] = ()
    switching: Switching | None = None
    bonds: Bonds | None = None

    def vector_potential(self, t: float) -> Array:
        assert self.bonds
        return sum((term(t) for term in self._events() if is_light(term)), np.zeros(self.bonds.axes))

    def _events(self) -> list[Pulse | Quench]:
        return [*self.pulses, *self.quenches]

    def switched_on_over(self, duration: float) -> "Schedule":
        return replace(self, switching=replace(self.switching or Switching(), duration=duration))

    def stated_pulses(self) -> list[Pulse]:
        """Return the pulses and the kicks with a width, whose shape does not depend on dt, unless they are zero."""
        spread = [kick.as_pulse(kick.width) for kick in self.kicks if kick.width]
        return [pulse for pulse in (*spread, *self.pulses) if pulse.amplitude]

    def applied_to(self, setup: Setup, dt: float) -> Setup:
        spread = []
        for kick in self.kicks:
            width = kick.width_at(dt)
            if kick.time < GAUSSIAN_REACH * width:
                raise InputError(
                    f"kick.time must be at least {GAUSSIAN_REACH} widths ({width:g} each), or 0 with no width"
                )
            if width:
                spread.append(kick.as_pulse(width))
            else:
                setup = kicked(setup, kick.strength * kick.operator)
        terms: list[Drive] = [*spread, *(term for term in self._events() if not is_light(term))]
        if (bonds := self.bonds) and any(map(is_light, self._events())):
            terms.append(lambda t: bonds.drive(self.vector_potential(t)))
        if terms:
            setup = replace(setup, drive=lambda t: reduce(np.add, (term(t) for term in terms)))
        if self.switching:
            setup = replace(
                setup, ramp=self.switching, ramp_mean_field=self.switching.mean_field or setup.ramp_mean_field
            )
        return setup

    def shortest_feature(self) -> float:
        """Return the width of the narrowest pulse, or half the time between the two closest quenches."""
        times = sorted({quench.time for quench in self.quenches if quench.time >= 0})
        gaps = [(later - earlier) / 2 for earlier, later in pairwise(times)]
        return min([*gaps, *(pulse.width for pulse in self.stated_pulses())], default=math.inf)

    def end(self) -> float:
        """Return the time at which all events and the switching are over."""
        ends = [kick.time for kick in self.kicks] + [quench.time for quench in self.quenches]
        ends += [pulse.time + GAUSSIAN_REACH * pulse.width for pulse in self.stated_pulses()]
        return max([self.switching.duration if self.switching else 0.0, *ends])

    def not_begun_by(self, end: float) -> list[str]:
        spans = [("kick", kick.time, 3 * (kick.width or 0.0)) for kick in self.kicks]
        spans += [("pulse", pulse.time, 3 * pulse.width) for pulse in self.pulses]
        spans += [("quench", quench.time, 0.0) for quench in self.quenches]
        return [f"the {kind} at t = {time:g}" for kind, time, reach in spans if time - reach >= end and time > 0]
