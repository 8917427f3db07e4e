"""Plugin discovery. Each plugin loads on its own, so a broken one is reported and the rest keep working."""

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass, field
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import pluggy

from ..errors import InputError, Unsupported, describe, unknown_name
from ..host.cache import without_old_numba_cache
from . import hookspecs
from .record import DEFAULT_BENCHMARK, Record, kernel_role

if TYPE_CHECKING:
    from .records import Case, Kernel, Propagator

# What each hook may return.
HOOKS = {
    "negfbench_benchmarks": ("benchmark", "kernel"),
    "negfbench_self_energy_kernels": ("kernel",),
    "negfbench_propagators": ("propagator",),
    "negfbench_cases": ("case",),
}
BUILT_IN = "negfbench, built in"
IN_PROCESS = "this process"
TIMED_NAME = "negfbench.registry.loading"


@dataclass(frozen=True)
class LoadError:
    plugin: str
    origin: str
    cause: str

    def __str__(self) -> str:
        return f"plugin {self.plugin!r} ({self.origin}): {self.cause}"


class Registered(NamedTuple):
    record: Record
    module: str
    """The module whose import registered the record."""


@dataclass
class Registry:
    """Records and their origins by role and name. The kernels of each benchmark have a role of their own."""

    records: dict[str, dict[str, Any]] = field(default_factory=dict)
    origins: dict[tuple[str, str], str] = field(default_factory=dict)
    entries: dict[tuple[str, str], EntryPoint] = field(default_factory=dict)
    """The entry point of each record that comes from a package."""
    errors: list[LoadError] = field(default_factory=list)
    unavailable: list[LoadError] = field(default_factory=list)
    """Plugins that are sound, but lack something on this machine."""
    _collected: list[Registered] | None = None

    def of(self, role: str) -> Mapping[str, Any]:
        return MappingProxyType(self.records.setdefault(role, {}))

    def add(self, record: Record, origin: str) -> None:
        role, owner = record._role, self.origins.get((record._role, record.name))
        if self._collected is not None:
            self._collected.append(Registered(record, _module_being_imported()))
        # A notebook cell may be run again, so its own names can be replaced.
        elif owner is not None and not owner == origin == IN_PROCESS:
            raise InputError(f"the {record._noun} name {record.name!r} is already taken by {owner}; rename it")
        self.records.setdefault(role, {})[record.name] = record
        self.origins[role, record.name] = origin

    @contextmanager
    def collecting(self) -> Iterator[list[Registered]]:
        """Collect what the block registers, under any name, and take it out again. Prints go to standard error."""
        before = {role: dict(records) for role, records in self.records.items()}
        origins, outer = dict(self.origins), self._collected
        self._collected = []
        try:
            # Standard output may be carrying JSON.
            with redirect_stdout(sys.stderr):
                yield self._collected
        finally:
            # In place, since `of` hands out live views.
            for role, records in self.records.items():
                records.clear()
                records.update(before.get(role, {}))
            self.origins, self._collected = origins, outer

    def load(self, entry: EntryPoint) -> None:
        origin = f"{entry.dist.name} {entry.dist.version}" if entry.dist else entry.value
        if entry.group == "negfbench.bundled":
            origin += ", bundled"
        try:
            provided = self._provided_by(entry)
        except Unsupported as reason:
            self.unavailable.append(LoadError(entry.name, origin, str(reason)))
            return
        except (Exception, SystemExit) as error:
            self.errors.append(LoadError(entry.name, origin, describe(error)))
            return
        for record in provided:
            try:
                self.add(record, origin)
                self.entries[record._role, record.name] = entry
            except InputError as error:
                self.errors.append(LoadError(entry.name, origin, str(error)))

    def _provided_by(self, entry: EntryPoint) -> list[Record]:
        # A run must use the code that the checks have seen. Ours has the toolkit's cache, which is never stale.
        fresh = nullcontext() if entry.group == "negfbench.bundled" else without_old_numba_cache()
        with self.collecting() as registered, fresh:
            plugin = entry.load()
            returned = call_hooks(plugin)
        # A module that a user imports first asks for the registry halfway through, and then registers by itself.
        is_halfway = getattr(getattr(plugin, "__spec__", None), "_initializing", False)
        if returned is None and not registered and not is_halfway:
            raise InputError(f"it has no hook; mark one of {', '.join(HOOKS)} with @negfbench.hookimpl")
        return distinct([*(each.record for each in registered), *(returned or [])])

    def find(self, role: str, name: str) -> Any:
        if isinstance(name, str) and name in self.of(role):
            return self.of(role)[name]
        self.refuse_if_unavailable(role, name)
        raise unknown_name(role, name, self.of(role))

    def refuse_if_unavailable(self, noun: str, name: str) -> None:
        for error in (*self.errors, *self.unavailable):
            if error.plugin == name:
                raise InputError(f"{noun} {name!r} is unavailable: {error}")


def _module_being_imported() -> str:
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")) if frame else ""


def distinct(records: Iterable[Record]) -> list[Record]:
    """Return the records without repeats, so that one that is reached in two ways counts once."""
    return list({id(record): record for record in records}.values())


def call_hooks(plugin: object) -> list[Record] | None:
    """Return the records that the plugin's hooks give, or None if it has no hook."""
    manager = pluggy.PluginManager("negfbench")
    manager.add_hookspecs(hookspecs)
    manager.register(plugin)
    if not (callers := manager.get_hookcallers(plugin)):
        return None
    for caller in callers:
        if caller.name not in HOOKS and not caller.get_hookimpls()[0].optionalhook:
            raise unknown_name("hook", caller.name, HOOKS)
    provided = []
    for hook, nouns in HOOKS.items():
        for result in getattr(manager.hook, hook)():
            for record in [result] if isinstance(result, Record) else result:
                if not isinstance(record, Record) or record._noun not in nouns:
                    raise InputError(f"{hook} must return {' or '.join(nouns).title()} records, got {record!r}")
                provided.append(record)
    return provided


built_in_benchmarks: list[Any] = []
"""Our own suites, which `negfbench.suites.choosing` adds. They are known without loading any plugin."""
_registries: list[Registry] = []


def registry() -> Registry:
    """Return the registry of all installed plugins. One that is installed alone replaces its bundled copy."""
    if __name__ != TIMED_NAME:
        # This copy times another revision, with which the plugins register.
        theirs: Registry = import_module(TIMED_NAME).registry()
        return theirs
    if not _registries:
        # It is in place before any plugin loads, since a plugin may ask for it.
        _registries.append(Registry())
        try:
            _load_all(_registries[0])
        except BaseException:
            _registries.clear()
            raise
    return _registries[0]


def _load_all(found: Registry) -> None:
    for record in built_in_benchmarks:
        found.add(record, BUILT_IN)
    bundled = {entry.name: entry for entry in entry_points(group="negfbench.bundled")}
    alone = list(entry_points(group="negfbench"))
    replaced = {entry.name for entry in alone}
    entries = alone + [entry for name, entry in bundled.items() if name not in replaced]
    # The first to claim a name keeps it, so the baseline of every ratio cannot be displaced by accident.
    for entry in sorted(entries, key=lambda entry: (entry.name not in bundled, entry.name, entry.value)):
        found.load(entry)


def benchmarks() -> Mapping[str, Record]:
    """Return the installed benchmarks by name: the `Benchmark` records, and negfbench's own kinds of work.

    >>> "fock" in nb.benchmarks()
    True
    """
    return registry().of("benchmark")


def kernels(benchmark: str = DEFAULT_BENCHMARK) -> Mapping[str, "Kernel"]:
    """Return the installed kernels of the self-energy, or of another benchmark, by name.

    >>> "gemm" in nb.kernels(), "packed" in nb.kernels(benchmark="fock")
    (True, True)
    """
    if not isinstance(benchmark, str):
        raise InputError(f"a benchmark is named by a text, got {type(benchmark).__name__}")
    if not registry().records.get(kernel_role(benchmark)):
        registry().find("benchmark", benchmark)
    return registry().of(kernel_role(benchmark))


def propagators() -> Mapping[str, "Propagator"]:
    """Return the installed propagators, by name.

    >>> nb.propagators()["pairs"].diagrams
    ('dsl', 'second-born')
    """
    return registry().of("propagator")


def cases() -> Mapping[str, "Case"]:
    """Return the installed cases, by name.

    >>> setup = nb.cases()["hubbard"].build(4)
    >>> setup.system.size, setup.rho0.shape
    (4, (4, 4))
    """
    return registry().of("case")
