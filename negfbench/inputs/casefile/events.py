"""[[kick]], [[pulse]], [[quench]] and [switching] of a case file."""

from ...errors import InputError
from ...model.system import System
from ..schedule import Kick, Pulse, Quench, Schedule, Switching
from .section import Section
from .systems import operator

PULSE_KEYS = ("operator", "amplitude", "frequency", "time", "width", "phase")


def read_schedule(root: Section, system: System) -> Schedule:
    return Schedule(
        tuple(_kick(each, system) for each in root.sections("kick", ("operator", "strength", "time", "width"))),
        tuple(_pulse(each, system) for each in root.sections("pulse", PULSE_KEYS)),
        tuple(_quench(each, system) for each in root.sections("quench", ("operator", "strength", "time"))),
        _switching(root.section("switching", ("duration", "strength", "mean_field"))),
    )


def _kick(section: Section, system: System) -> Kick:
    if (time := section.number("time", 0.0)) < 0:
        raise InputError(f"kick.time must not be negative, got {time:g}")
    width = section.positive("width") if "width" in section else None
    matrix, name = operator(section, "operator", system), section.value("operator")
    return Kick(matrix, section.number("strength"), time, width, name if isinstance(name, str) else "")


def _pulse(section: Section, system: System) -> Pulse:
    shape = section.number("amplitude"), section.number("time"), section.positive("width")
    carrier = section.number("frequency", 0.0), section.number("phase", 0.0)
    return Pulse(operator(section, "operator", system), *shape, *carrier)


def _quench(section: Section, system: System) -> Quench:
    return Quench(operator(section, "operator", system), section.number("strength", 1.0), section.number("time", 0.0))


def _switching(section: Section) -> Switching | None:
    if not section.table:
        return None
    duration = section.positive("duration") if "duration" in section else 0.0
    return Switching(duration, section.number("strength", 1.0), section.flag("mean_field", False))
