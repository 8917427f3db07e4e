"""Case files: a whole run in TOML. docs/case-files.md lists the keys. No text in them is ever evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...errors import InputError, require_version
from ...host.documents import read_toml
from ...model.system import System
from ...model.validation import Array
from ..job import Job, Start
from ..schedule import Kick
from .events import read_schedule
from .initial import correlated_start, initial_state
from .section import Section
from .systems import build_system, operator

FORMAT_VERSION = 1
KEYS = ("version", "system", "operators", "initial", "kick", "pulse", "quench", "switching", "run", "output")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _root(path: Path) -> Section:
    table = read_toml(path)
    with _naming(path):
        # A file with no version is version 1, in every later release too.
        require_version("it", table.get("version", 1), FORMAT_VERSION)
        return Section("", table, KEYS)


def read_case_system(path: Path) -> System:
    root = _root(path)
    with _naming(path):
        return build_system(root, path.parent)


def read_case_file(path: Path) -> Job:
    root = _root(path)
    with _naming(path):
        stated = _numerics(root.section("run", ("propagator", "diagram", "kernel", "dt", "steps", "stride", "options")))
        stated |= correlated_start(root, path.parent)
        output = root.section("output", ("operators", "spectrum"))
        system = build_system(root, path.parent)
        schedule = read_schedule(root, system)
        observables, kick = _observables(output, system), _spectrum_kick(output, schedule.kicks)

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
        kick=kick,
    )


def _numerics(section: Section) -> dict[str, Any]:
    getters = {
        "propagator": section.text,
        "diagram": section.text,
        "kernel": section.text,
        "dt": section.positive,
        "steps": lambda key: section.whole(key, least=0),
        "stride": section.whole,
        "options": lambda key: section.section(key, None).table,
    }
    return {key: getter(key) for key, getter in getters.items() if key in section}  # type: ignore[operator]


def _observables(output: Section, system: System) -> dict[str, Array]:
    names = output.value("operators", list(system.operators))
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"output.operators must be a list of names, got {names!r}")
    return {name: operator(Section("output", {"operators": name}, None), "operators", system) for name in names}


def _spectrum_kick(output: Section, kicks: tuple[Kick, ...]) -> Kick | None:
    possible = len(kicks) == 1 and kicks[0].strength != 0
    if not output.flag("spectrum", possible):
        return None
    if not possible:
        raise InputError("output.spectrum needs exactly one [[kick]], with a strength that is not 0")
    return kicks[0]
