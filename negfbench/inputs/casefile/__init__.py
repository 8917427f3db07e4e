"""Case files: a whole run in TOML. docs/case-files.md lists the keys. No text in them is ever evaluated."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError, require_version
from ...model.system import System
from ...model.validation import Array, dagger, positive_number
from ...registry.problem import Setup
from ...toolkit.multistep import unitary
from ..job import DEFAULT_STEPS, Job, Kick, resolving_step
from ..text import read_text
from .protocol import read_drive, read_kicks, read_switching
from .section import Section
from .systems import build_system, initial_state, operator

FORMAT_VERSION = 1
KEYS = ("version", "system", "operators", "initial", "kick", "pulse", "quench", "switching", "run", "output")


@contextmanager
def _opened(path: Path) -> Iterator[Section]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
        # A file with no version is version 1, in every later release too.
        require_version("it", table.get("version", 1), FORMAT_VERSION)
        yield Section("", table, KEYS)
    except (InputError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None


def read_case_system(path: Path) -> System:
    with _opened(path) as root:
        return build_system(root, path.parent)


def read_case_file(path: Path, dt: float | None = None) -> Job:
    with _opened(path) as root:
        numerics = _numerics(root.section("run", ("propagator", "kernel", "dt", "steps", "stride", "options")))
        output = root.section("output", ("operators", "spectrum"))
        ramp, ramp_mean_field = read_switching(root)
        system = build_system(root, path.parent)
        rho0, ground_state = initial_state(root, system)
        if "dt" not in numerics:
            numerics["dt"] = resolving_step(system.h + system.interaction.mean_field(rho0))
        kicks = read_kicks(root, system, numerics["dt"] if dt is None else positive_number("dt", dt))
        for kick in kicks:
            if not kick.width:
                u = unitary(kick.strength * kick.operator)
                rho0 = u @ rho0 @ dagger(u)
        drive = read_drive(root, system, kicks)
        return Job(
            name=path.stem,
            setup=Setup(system=system, rho0=rho0, drive=drive, ramp=ramp, ramp_mean_field=ramp_mean_field),
            numerics=numerics,
            observables=_observables(output, system),
            kick=_spectrum_kick(output, kicks),
            ground_state=ground_state,
        )


def _numerics(section: Section) -> dict[str, Any]:
    numerics: dict[str, Any] = {key: section.text(key) for key in ("propagator", "kernel") if key in section}
    if "dt" in section:
        numerics["dt"] = section.positive("dt")
    return numerics | {
        "steps": section.whole("steps", DEFAULT_STEPS, least=0),
        "stride": section.whole("stride", 1),
        "options": section.section("options", None).table,
    }


def _observables(output: Section, system: System) -> dict[str, Array]:
    names = output.value("operators", list(system.operators))
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"output.operators must be a list of names, got {names!r}")
    return {name: operator(Section("output", {"operators": name}, None), "operators", system) for name in names}


def _spectrum_kick(output: Section, kicks: list[Kick]) -> Kick | None:
    possible = len(kicks) == 1 and kicks[0].strength != 0
    if not output.flag("spectrum", possible):
        return None
    if not possible:
        raise InputError("output.spectrum needs exactly one [[kick]], with a strength that is not 0")
    return kicks[0]
