"""Case files: a whole run in TOML. docs/case-files.md lists the keys. No text in them is ever evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require_version, unknown_name
from ...host.text import read_toml
from ...model.hartree_fock import hartree_fock
from ...model.spin import spin_signs
from ...model.system import System, density_matrix, with_one_body
from ...model.validation import Array, square_array
from ...registry.problem import Setup
from .case_systems import build_system, operator, stated_path
from .case_table import CaseTable
from .job import Job, Start, awaiting_state
from .lattices import Bonds
from .schedule import Kick, Pulse, Quench, Schedule, Switching

PULSE_KEYS = ("operator", "direction", "amplitude", "frequency", "time", "width", "phase")
QUENCH_KEYS = ("operator", "direction", "strength", "time")

SPINS = ("up", "down")
INITIAL_KEYS = ("occupations", *SPINS, "potential", "equilibrium", "state")

FORMAT_VERSION = 1
KEYS = ("version", "system", "operators", "initial", "kick", "pulse", "quench", "switching", "run", "output")
RUN_KEYS = ("propagator", "diagram", "kernel", "dt", "steps", "until", "stride", "options")


def read_schedule(root: CaseTable, system: System, bonds: Bonds | None) -> Schedule:
    return Schedule(
        tuple(_kick(each, system) for each in root.sections("kick", ("operator", "strength", "time", "width"))),
        tuple(_pulse(each, system, bonds) for each in root.sections("pulse", PULSE_KEYS)),
        tuple(_quench(each, system, bonds) for each in root.sections("quench", QUENCH_KEYS)),
        _switching(root.section("switching", ("duration", "strength", "mean_field"))),
        bonds,
    )


def _kick(section: CaseTable, system: System) -> Kick:
    if (time := section.number("time", 0.0)) < 0:
        raise InputError(f"kick.time must not be negative, got {time:g}")
    width = section.positive("width") if "width" in section else None
    matrix, name = operator(section, "operator", system), section.value("operator")
    return Kick(matrix, section.number("strength"), time, width, name if isinstance(name, str) else "")


def _pulse(section: CaseTable, system: System, bonds: Bonds | None) -> Pulse:
    shape = section.number("amplitude"), section.number("time"), section.positive("width")
    carrier = section.number("frequency", 0.0), section.number("phase", 0.0)
    return Pulse(_coupled(section, system, bonds), *shape, *carrier)


def _quench(section: CaseTable, system: System, bonds: Bonds | None) -> Quench:
    return Quench(_coupled(section, system, bonds), section.number("strength", 1.0), section.number("time", 0.0))


def _coupled(section: CaseTable, system: System, bonds: Bonds | None) -> Array:
    """Return the event's operator, or the unit vector along its vector potential."""
    if section.only_one(("operator", "direction"), required=False) != "direction":
        return operator(section, "operator", system)
    label, given = section.label("direction"), section.value("direction")
    if bonds is None:
        raise InputError(f"{label} needs the bonds of a chain, ring, square or honeycomb; give an operator")
    if isinstance(given, str):
        if given not in (axes := list("xy"[: bonds.axes])):
            raise unknown_name(label, given, [*axes, "(a list of numbers)"])
        return np.eye(bonds.axes)[axes.index(given)]
    if not (vector := square_array(label, given, 1, bonds.axes)).any():
        raise InputError(f"{label} must not be zero")
    vector /= np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def _switching(section: CaseTable) -> Switching | None:
    if not section.table:
        return None
    duration = section.positive("duration") if "duration" in section else 0.0
    return Switching(duration, section.number("strength", 1.0), section.flag("mean_field", False))


def correlated_start(root: CaseTable, folder: Path) -> dict[str, Any]:
    """Return the state or equilibrium of [initial] as settings of the run, which the command line may overrule."""
    section = root.section("initial", INITIAL_KEYS)
    if "state" in section:
        section.forbid(set(INITIAL_KEYS) - {"state"}, "initial.state")
        return {"state": str(stated_path(section, "state", folder).absolute())}
    if "equilibrium" not in section:
        return {}
    if not isinstance(wanted := section.value("equilibrium"), bool | dict):
        raise InputError(f"initial.equilibrium must be true, false or options such as {{ beta = 20 }}, got {wanted!r}")
    return {"equilibrium": {} if wanted is True else wanted}


def initial_state(root: CaseTable, system: System, correlated: bool) -> Start:
    section = root.section("initial", INITIAL_KEYS)
    given = section.only_one(("occupations", "up" if "up" in section else "down", "potential"), required=False)
    confined = (
        with_one_body(system, system.h + operator(section, "potential", system)) if given == "potential" else None
    )
    if correlated:
        section.forbid(["occupations", *SPINS], "a correlated state; confine that with initial.potential instead")
        return awaiting_state(system, confined)
    if given and not confined:
        return Start(Setup(system=system, rho0=_occupied(section, system)))
    if system.n_electrons is None:
        raise InputError("give system.electrons for a Hartree-Fock state, or else initial.occupations")
    ground = hartree_fock(confined or system)
    return Start(Setup(system=system, rho0=ground.rho), None if confined else ground)


def _occupied(section: CaseTable, system: System) -> Array:
    if "occupations" in section:
        occupations = section.vector("occupations", system.size)
    elif system.spin_orbitals and system.size % 2 == 0:
        occupations = np.concatenate([section.vector(spin, system.size // 2) for spin in SPINS])
    else:
        raise InputError("initial.up and initial.down need system.spin_orbitals = true, with as many of each spin")
    rho, count = density_matrix(system, np.diag(occupations)), system.capacity * occupations.sum()
    if system.n_electrons is not None and abs(count - system.n_electrons) > 1e-4:
        raise InputError(f"the initial occupations are per spin and hold {count:g} electrons, not {system.n_electrons}")
    if system.spin is not None and abs((spin := occupations @ spin_signs(system.size)) - system.spin) > 1e-4:
        raise InputError(f"the initial occupations have N↑ − N↓ = {spin:g}, not the system's spin = {system.spin}")
    return rho


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _root(path: Path) -> CaseTable:
    table = read_toml(path)
    with _naming(path):
        # A file with no version is version 1, in every later release too.
        require_version("it", table.get("version", 1), FORMAT_VERSION)
        return CaseTable("", table, KEYS)


def read_case_system(path: Path) -> System:
    root = _root(path)
    with _naming(path):
        return build_system(root, path.parent)[0]


def read_case_file(path: Path) -> Job:
    root = _root(path)
    with _naming(path):
        stated = _numerics(root.section("run", RUN_KEYS))
        stated |= correlated_start(root, path.parent)
        output = root.section("output", ("operators", "spectrum"))
        system, bonds = build_system(root, path.parent)
        schedule = read_schedule(root, system, bonds)
        observables, spectra = _observables(output, system), _spectra(output, schedule.kicks)
        has_start = bool(root.section("initial", None).table or schedule.switching)
        has_correlations = 0 < (system.n_electrons or 0) < system.capacity * system.size

    def start(correlated: bool) -> Start:
        with _naming(path):
            return initial_state(root, system, correlated)

    return Job(
        name=path.stem,
        size=system.size,
        start=start,
        stated=stated,
        schedule=schedule,
        observables=observables,
        spectra=spectra,
        has_cells=lambda: bool(system.cells),
        starts_at_rest=bool(schedule.kicks or schedule.pulses) and not has_start and has_correlations,
    )


def _numerics(section: CaseTable) -> dict[str, Any]:
    section.only_one(("steps", "until"), required=False)
    getters = {
        "propagator": section.text,
        "diagram": section.text,
        "kernel": section.text,
        "dt": section.positive,
        "steps": lambda key: section.whole(key, least=0),
        "until": section.positive,
        "stride": section.whole,
        "options": lambda key: section.section(key, None).table,
    }
    return {key: getter(key) for key, getter in getters.items() if key in section}  # type: ignore[operator]


def _observables(output: CaseTable, system: System) -> dict[str, Array]:
    names = output.value("operators", list(system.operators))
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"output.operators must be a list of names, got {names!r}")
    return {name: operator(CaseTable("output", {"operators": name}, None), "operators", system) for name in names}


def _spectra(output: CaseTable, kicks: tuple[Kick, ...]) -> dict[str, Kick]:
    """Return the kicks by the names of their operators, or by their numbers where those do not tell them apart."""
    is_possible = bool(kicks) and all(kick.strength and (len(kicks) == 1 or not kick.time) for kick in kicks)
    if not output.flag("spectrum", is_possible):
        return {}
    if not is_possible:
        raise InputError("output.spectrum needs one [[kick]], or several at t = 0, with strengths that are not 0")
    names = [kick.name for kick in kicks]
    if not all(names) or len(set(names)) < len(names):
        names = [str(number) for number in range(1, len(kicks) + 1)]
    return dict(zip(names, kicks, strict=True))
