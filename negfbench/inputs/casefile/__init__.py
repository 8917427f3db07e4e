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
RUN_KEYS = ("propagator", "diagram", "kernel", "dt", "steps", "until", "stride", "options")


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
        stated = _numerics(root.section("run", RUN_KEYS))
        stated |= correlated_start(root, path.parent)
        output = root.section("output", ("operators", "spectrum"))
        system = build_system(root, path.parent)
        schedule = read_schedule(root, system)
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
        starts_at_rest=bool(schedule.kicks or schedule.pulses) and not has_start and has_correlations,
    )


def _numerics(section: Section) -> dict[str, Any]:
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


def _observables(output: Section, system: System) -> dict[str, Array]:
    names = output.value("operators", list(system.operators))
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"output.operators must be a list of names, got {names!r}")
    return {name: operator(Section("output", {"operators": name}, None), "operators", system) for name in names}


def _spectra(output: Section, kicks: tuple[Kick, ...]) -> dict[str, Kick]:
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
