"""[[kick]], [[pulse]], [[quench]] and [switching] of a case file: what happens in time."""

import math
from collections.abc import Callable

from ...errors import InputError
from ...model.system import System
from ...model.validation import Array
from ...registry.problem import Drive, Ramp
from ..job import Kick
from .section import Section
from .systems import operator

# A Gaussian is over within this many widths of its centre.
GAUSSIAN_REACH = 5

Term = tuple[Callable[[float], float], Array]


def read_kicks(root: Section, system: System, dt: float) -> list[Kick]:
    """A kick at t = 0 acts at once. A later one is one step wide, since no propagator can take a δ function."""
    kicks = []
    for section in root.sections("kick", ("operator", "strength", "time", "width")):
        time = section.number("time", 0.0)
        width = section.positive("width", dt) if time or "width" in section else 0.0
        if time < GAUSSIAN_REACH * width:
            raise InputError(f"kick.time must be at least {GAUSSIAN_REACH} widths ({width:g} each), or 0 with no width")
        kicks.append(Kick(operator(section, "operator", system), section.number("strength"), time, width))
    return kicks


def read_drive(root: Section, system: System, kicks: list[Kick]) -> Drive | None:
    terms = [_spread_kick(kick) for kick in kicks if kick.width]
    pulse_keys = ("operator", "amplitude", "frequency", "time", "width", "phase")
    terms += [_pulse(section, system) for section in root.sections("pulse", pulse_keys)]
    terms += [_quench(section, system) for section in root.sections("quench", ("operator", "strength", "time"))]
    if not terms:
        return None
    return lambda t: sum(shape(t) * matrix for shape, matrix in terms)


def _gaussian(x: float) -> float:
    return math.exp(-x * x / 2)


def _spread_kick(kick: Kick) -> Term:
    height = kick.strength / (kick.width * math.sqrt(2 * math.pi))
    return lambda t: height * _gaussian((t - kick.time) / kick.width), kick.operator


def _pulse(section: Section, system: System) -> Term:
    """amplitude · exp(−(t − time)² / 2 width²) · cos(frequency (t − time) + phase)."""
    amplitude, centre, width = section.number("amplitude"), section.number("time"), section.positive("width")
    frequency, phase = section.number("frequency", 0.0), section.number("phase", 0.0)

    def shape(t: float) -> float:
        return amplitude * _gaussian((t - centre) / width) * math.cos(frequency * (t - centre) + phase)

    return shape, operator(section, "operator", system)


def _quench(section: Section, system: System) -> Term:
    strength, time = section.number("strength", 1.0), section.number("time", 0.0)
    return lambda t: strength * (t >= time), operator(section, "operator", system)


def read_switching(root: Section) -> tuple[Ramp | None, bool]:
    """λ(t) = strength · (x − sin 2πx / 2π) with x = t / duration, whose first two derivatives vanish at both ends."""
    section = root.section("switching", ("duration", "strength", "mean_field"))
    if not section.table:
        return None, False
    strength = section.number("strength", 1.0)
    duration = section.positive("duration") if "duration" in section else 0.0

    def ramp(t: float) -> float:
        if t >= duration:
            return strength
        return strength * (t / duration - math.sin(2 * math.pi * t / duration) / (2 * math.pi))

    return ramp, section.flag("mean_field", False)
