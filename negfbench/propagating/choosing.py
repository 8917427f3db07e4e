"""How a propagator is found: by name, in a file, or as a record. Its diagram is written as one of its options."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..harness.candidates import Candidate, Role
from ..harness.python_files import PythonFile, only_one, takes
from ..registry.listings import propagators
from ..registry.options import named_with
from ..registry.record import Record
from ..registry.records import Propagator
from .abilities import solved_diagram

DIAGRAM = "diagram"


class Propagators(Role):
    noun = key = "propagator"

    def from_file(self, path: Path) -> Propagator:
        file = PythonFile.read(path)
        if not (found := file.records("propagator") or file.records("propagator", imported=True)):
            raise InputError(f"{file.path} has no propagator; add nb.register(nb.Propagator(name=..., evolve=...))")
        propagator: Propagator = only_one(found, file.path)
        return propagator

    def from_object(self, given: Any) -> Propagator:
        if isinstance(given, Propagator):
            return given
        if not takes(given, 1):
            got = f"the {given._role} {given.name!r}" if isinstance(given, Record) else repr(given)
            raise InputError(f"a propagator is a name, a file, a Propagator or its function `evolve`, got {got}")
        known = [each for each in propagators().values() if each.evolve is given]
        return known[-1] if known else Propagator(name=getattr(given, "__name__", "evolve"), evolve=given)

    def defaults(self, record: Propagator) -> Mapping[str, Any]:
        return {DIAGRAM: record.diagrams[0], **record.options} if record.diagrams else record.options

    def with_options(self, record: Propagator, options: Mapping[str, Any]) -> Propagator:
        diagram, own = diagram_and_options(record, options)
        diagrams = (str(solved_diagram(record, diagram)),) if diagram is not None else record.diagrams
        return replace(record, options={**record.options, **own}, diagrams=diagrams)

    def check_keywords(self, name: str) -> dict[str, Any]:
        return {"propagators": [name]}


PROPAGATORS = Propagators()


def diagram_and_options(record: Any, options: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Those that follow a propagator's name, as the keywords of `propagate`."""
    own = dict(options)
    return None if DIAGRAM in record.options else own.pop(DIAGRAM, None), own


def name_with_options(candidate: Candidate) -> str | None:
    """If it has any but the diagram. It tells two runs of one propagator apart in an overlay."""
    own = diagram_and_options(candidate.plain, candidate.options)[1]
    return named_with(candidate.plugin, own) if own else None


def settings_in_name(
    candidate: Candidate, diagram: str | None, options: Mapping[str, Any] | None
) -> tuple[str | None, dict[str, Any]]:
    """The diagram and the options from both places where they can be given, which must agree."""
    named_diagram, named = diagram_and_options(candidate.plain, candidate.options)
    if not isinstance(options or {}, Mapping):
        raise InputError(f"options must be a mapping from name to value, got {options!r}")
    given = dict(options or {})
    pairs = [(DIAGRAM, named_diagram, diagram), *((name, value, given.get(name)) for name, value in named.items())]
    for name, in_name, beside in pairs:
        if None not in (in_name, beside) and in_name != beside:
            raise InputError(f"{candidate.label} has {name} = {in_name}, but {beside} is given too; leave one out")
    return named_diagram if diagram is None else diagram, named | given
