"""Plugin discovery. Each plugin loads on its own, so a broken one is reported and the rest keep working."""

import contextlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from types import MappingProxyType
from typing import Any

import pluggy

from ..errors import InputError, Unsupported, describe, unknown_name
from . import hookspecs
from .records import Case, Kernel, Propagator

HOOKS = {
    "kernel": ("negfbench_self_energy_kernels", Kernel),
    "propagator": ("negfbench_propagators", Propagator),
    "case": ("negfbench_cases", Case),
}
IN_PROCESS = "this process"


@dataclass(frozen=True)
class LoadError:
    plugin: str
    origin: str
    cause: str

    def __str__(self) -> str:
        return f"plugin {self.plugin!r} ({self.origin}): {self.cause}"


@dataclass
class Registry:
    """Records and their origins by role (kernel, propagator, case) and name."""

    records: dict[str, dict[str, Any]] = field(default_factory=lambda: {role: {} for role in HOOKS})
    origins: dict[tuple[str, str], str] = field(default_factory=dict)
    entries: dict[tuple[str, str], EntryPoint] = field(default_factory=dict)
    """For the records that come from a package."""
    errors: list[LoadError] = field(default_factory=list)
    unavailable: list[LoadError] = field(default_factory=list)
    """Plugins that are sound, but lack something on this machine."""

    def add(self, role: str, record: Any, origin: str) -> None:
        owner = self.origins.get((role, record.name))
        # A notebook cell may be run again, so its own names can be replaced.
        if owner is not None and not owner == origin == IN_PROCESS:
            raise InputError(f"the {role} name {record.name!r} is already taken by {owner}; rename it")
        self.records[role][record.name] = record
        self.origins[role, record.name] = origin

    def load(self, entry: EntryPoint) -> None:
        origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.value
        if entry.group == "negfbench.bundled":
            origin += ", bundled"
        try:
            # Standard output may be carrying JSON.
            with contextlib.redirect_stdout(sys.stderr):
                provided = call_hooks(entry.load())
        except Unsupported as reason:
            self.unavailable.append(LoadError(entry.name, origin, str(reason)))
            return
        except (Exception, SystemExit) as error:
            self.errors.append(LoadError(entry.name, origin, describe(error)))
            return
        for role, record in provided:
            try:
                self.add(role, record, origin)
                self.entries[role, record.name] = entry
            except InputError as error:
                self.errors.append(LoadError(entry.name, origin, str(error)))

    def find(self, role: str, name: str) -> Any:
        if isinstance(name, str) and name in self.records[role]:
            return self.records[role][name]
        for error in (*self.errors, *self.unavailable):
            if error.plugin == name:
                raise InputError(f"{role} {name!r} is unavailable: {error}")
        raise unknown_name(role, name, self.records[role])


def call_hooks(plugin: object) -> list[tuple[str, Any]]:
    manager = pluggy.PluginManager("negfbench")
    manager.add_hookspecs(hookspecs)
    manager.register(plugin)
    hook_names = [hook for hook, _ in HOOKS.values()]
    for caller in manager.get_hookcallers(plugin) or []:
        if caller.name not in hook_names and not caller.get_hookimpls()[0].optionalhook:
            raise unknown_name("hook", caller.name, hook_names)
    if not manager.get_hookcallers(plugin):
        raise InputError(f"it has no hook; mark one of {', '.join(hook_names)} with @negfbench.hookimpl")
    provided = []
    for role, (hook, record_type) in HOOKS.items():
        for result in getattr(manager.hook, hook)():
            for record in [result] if isinstance(result, record_type) else result:
                if not isinstance(record, record_type):
                    raise InputError(f"{hook} must return {record_type.__name__} records, got {record!r}")
                provided.append((role, record))
    return provided


@cache
def registry() -> Registry:
    """All installed plugins. One that is installed alone replaces its bundled copy."""
    bundled = {entry.name: entry for entry in entry_points(group="negfbench.bundled")}
    alone = list(entry_points(group="negfbench"))
    replaced = {entry.name for entry in alone}
    entries = alone + [entry for name, entry in bundled.items() if name not in replaced]
    found = Registry()
    # The first to claim a name keeps it, so the baseline of every ratio cannot be displaced by accident.
    for entry in sorted(entries, key=lambda entry: (entry.name not in bundled, entry.name, entry.value)):
        found.load(entry)
    return found


def kernels() -> Mapping[str, Kernel]:
    """The installed self-energy kernels, by name."""
    return MappingProxyType(registry().records["kernel"])


def propagators() -> Mapping[str, Propagator]:
    """The installed propagators, by name."""
    return MappingProxyType(registry().records["propagator"])


def cases() -> Mapping[str, Case]:
    """The installed cases, by name."""
    return MappingProxyType(registry().records["case"])
