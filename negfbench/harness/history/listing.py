"""What the packages of a working tree declare.

asv passes parameters by index, so their lists must not depend on which commit is installed. The packages are therefore
loaded from their source, in a process of their own, since the installed core may be too old for them.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import InputError
from ...host.cache import cached_folder, digest_of
from ...registry.loading import registry
from ..candidates.finding import every_setting
from ..candidates.packages import CORE, announce, plugin_projects, project_settings
from ..workers.launching import START_SECONDS, Interpreter
from ..workers.messages import Failure
from ..workers.worker import Worker

NOT_SOURCE = ("build", "dist", "site", "__pycache__")


class Declared(NamedTuple):
    kernels: dict[str, list[str]]
    """The kernels of each benchmark, without the stochastic ones, of which no single result can be verified."""
    settings: dict[str, list[str]]
    """The same kernels with each of their `settings`, by benchmark."""
    sizes: dict[str, list[int]]
    """The sizes of each benchmark that is a `Benchmark`."""
    propagators: list[str]
    unloaded: list[str]
    """Entry points that do not load from their source, such as those that must be compiled."""
    homes: dict[str, str]
    """The folder of the package that declares each plugin, by role and name, as in "kernel mine"."""


def declared_in(projects: Sequence[Path]) -> Declared:
    """Return what the projects declare. Each of asv's processes asks, so the answer is kept until a source changes."""
    sources = {str(path): path.read_bytes() for project in projects for path in _sources(project)}
    place = cached_folder("listings", digest_of(sources | {"": Path(__file__).read_bytes()}), partial(_list, projects))
    return Declared(**json.loads((place / "declared.json").read_text("utf-8")))


@cache
def homes_in(root: Path) -> dict[str, str]:
    """Return `Declared.homes` for a clone of negfbench, with folders that count from its root."""
    return {name: f"plugins/{Path(folder).name}" for name, folder in declared_in(plugin_projects(root)).homes.items()}


def _sources(project: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(project):
        is_environment = "pyvenv.cfg" in names
        folders[:] = [name for name in folders if not (is_environment or name[0] == "." or name in NOT_SOURCE)]
        yield from (Path(folder, name) for name in names if name.endswith((".py", ".toml")))


def _list(projects: Sequence[Path], place: Path) -> None:
    (site := place / "site").mkdir(parents=True)
    folders, projects_by_entry = [site], dict[str, str]()
    for project in projects:
        settings = project_settings(project).get("project", {})
        entries = settings.get("entry-points", {}).get("negfbench", {})
        announce(site, settings)
        folders += [project, project / "src"]
        projects_by_entry |= dict.fromkeys(entries, str(project))
    here = Interpreter.here()
    interpreter = replace(here, path=[*map(str, [*folders, CORE.parent]), *here.path], has_core=True)
    with Worker(timeout=START_SECONDS, interpreter=interpreter) as worker:
        try:
            declared = worker.call(_declared_by, projects_by_entry)
        except Failure as failure:
            raise InputError(f"cannot list the plugins of the working tree: {failure}") from None
    (place / "declared.json").write_text(json.dumps(declared._asdict()), "utf-8")


def _declared_by(projects_by_entry: Mapping[str, str]) -> Declared:
    found = registry()
    own = {
        key: projects_by_entry[entry.name] for key, entry in found.entries.items() if entry.name in projects_by_entry
    }
    unloaded = [each.plugin for each in (*found.errors, *found.unavailable) if each.plugin in projects_by_entry]
    summary = summary_of([found.of(role)[name] for role, name in own], found.of("benchmark"))
    return summary._replace(unloaded=unloaded, homes={" ".join(key): folder for key, folder in own.items()})


def summary_of(records: Sequence[Any], benchmarks: Mapping[str, Any]) -> Declared:
    declared = Declared({}, {}, {}, [], [], {})
    for record in sorted(records, key=lambda record: record.name):
        if record._noun == "propagator":
            declared.propagators.append(record.name)
        elif record._noun == "kernel" and not record.stochastic:
            declared.kernels.setdefault(record.benchmark, []).append(record.name)
            declared.settings.setdefault(record.benchmark, []).extend(every_setting(record))
            if sizes := getattr(benchmarks.get(record.benchmark), "sizes", None):
                declared.sizes[record.benchmark] = list(sizes)
    return declared
