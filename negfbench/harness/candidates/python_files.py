"""Kernels, propagators and benchmarks in a Python file that is no package."""

import hashlib
import importlib
import inspect
import os
import secrets
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self

import cloudpickle

from ...errors import InputError, describe
from ...host.cache import without_old_numba_cache
from ...host.text import read_text
from ...registry.loading import call_hooks, distinct, registry
from ...registry.record import Record
from ..workers.launching import Interpreter
from ..workers.loaded import CHECKOUT
from ..workers.worker import Worker


class Contents(NamedTuple):
    names: dict[str, Any]
    """The file's globals."""
    records: list[Record]
    """The records that it registers, returns from hooks, or else binds to a name."""
    imported: list[Record]
    """The records that are registered by the modules that it imports."""
    beside_sha256: str
    """A hash of the modules that it imports from its own folder, if there are any."""


@dataclass(frozen=True)
class PythonFile:
    """A file as it was read. A worker gets the text and runs just that, so nothing in it needs to be picklable."""

    path: Path
    text: str
    reading: str
    """A token that tells this reading from an earlier one, since a file beside it may have changed."""
    home: Interpreter | None = field(default=None, compare=False)
    """The interpreter of its checkout, if it was read in one. It is never run anywhere else."""

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls(
            path.absolute(),
            read_text(path),
            secrets.token_hex(8),
            Interpreter.here() if CHECKOUT in os.environ else None,
        )

    @property
    def is_away(self) -> bool:
        return self.home is not None and self.home.environment[CHECKOUT] != os.environ.get(CHECKOUT)

    def contents(self) -> Contents:
        return _executed(self)

    def provenance(self) -> Mapping[str, str]:
        facts = {"source_sha256": hashlib.sha256(self.text.encode()).hexdigest()}
        return facts | {"imports_sha256": beside} if (beside := self.contents().beside_sha256) else facts

    def records(self, noun: str, imported: bool = False) -> list[Any]:
        """Return the file's records of one kind, fit to be sent to a worker."""
        found = self.contents().imported if imported else self.contents().records
        return [self._sendable(record, imported, i) for i, record in enumerate(found) if record._noun == noun]

    def function(self, name: str) -> Callable[..., Any] | None:
        """Return the file's function of this name, fit to be sent to a worker, or None if it has none."""
        return _Function(self, name) if callable(self.contents().names.get(name)) else None

    def _sendable(self, record: Record, imported: bool, index: int) -> Record:
        changes: dict[str, Any] = {
            each.name: _Function(self, each.name, index, imported)
            for each in fields(record)
            if callable(getattr(record, each.name))
        }
        if getattr(record, "provenance", True) is None:
            changes["provenance"] = partial(dict, self.provenance())
        return replace(record, **changes)


@dataclass(frozen=True)
class _Function:
    """A function of a file, or of one of its records, which is looked up where it is used."""

    file: PythonFile
    name: str
    record: int | None = None
    imported: bool = False

    @property
    def __wrapped__(self) -> Any:
        if self.file.is_away:
            raise AttributeError(f"{self.name} of {self.file.path} can be had only in its checkout")
        contents = self.file.contents()
        _import_beside(self.file)
        if self.record is None:
            return contents.names[self.name]
        return getattr((contents.imported if self.imported else contents.records)[self.record], self.name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not self.file.is_away:
            return self.__wrapped__(*arguments, **options)
        with Worker(interpreter=self.file.home) as worker:
            result = worker.call(_result_or_refusal, partial(self, *arguments, **options))
        if isinstance(result, InputError):
            raise result
        return result


def _result_or_refusal(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except InputError as error:
        return error


def unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function itself and not its stand-in, whose look-up would count in a timed call."""
    return function.__wrapped__ if isinstance(function, _Function) else function


def only_one(records: Sequence[Any], path: Path) -> Any:
    if len(records) > 1:
        names = ", ".join(record.name for record in records)
        raise InputError(f"{path} has {len(records)} {records[0]._noun}s ({names}); keep one")
    return records[0]


def takes(function: Any, count: int) -> bool:
    """Tell whether a function can be called with this many arguments, and with any `device` that follows them."""
    try:
        signature = inspect.signature(function)
        signature.bind(*[None] * count, **dict.fromkeys({"device"} & {*list(signature.parameters)[count:]}))
    except (TypeError, ValueError):
        return False
    return True


@cache
def _executed(file: PythonFile) -> Contents:
    module = ModuleType(f"negfbench_file_{hashlib.sha256(os.fsencode(file.path)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(file.path), module
    _import_beside(file)
    try:
        with registry().collecting() as registered, without_old_numba_cache():
            exec(compile(file.text, file.path, "exec"), vars(module))
            returned = call_hooks(module) or []
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == module.__file__]
        raise InputError(f"{file.path}{f', line {lines[-1]}' if lines else ''}: {describe(error)}") from None
    # Registering a name again replaces it.
    latest = {(each.record._role, each.record.name): each for each in registered}.values()
    own = returned + [each.record for each in latest if each.module == module.__name__]
    imported = [each.record for each in latest if each.module != module.__name__]
    declared = {record._noun for record in own}
    own += [each for each in vars(module).values() if isinstance(each, Record) and each._noun not in declared]
    # Another process may get an instance of one of its classes before it has run the file.
    cloudpickle.register_pickle_by_value(module)
    beside = [path.read_bytes() for _, path in sorted(_modules_beside(*_importing[0]).items())]
    return Contents(
        vars(module), distinct(own), imported, hashlib.sha256(b"".join(beside)).hexdigest() if beside else ""
    )


# The file whose folder is on the path, and the modules that were loaded before that.
_importing: list[tuple[PythonFile, set[str]]] = []


def _import_beside(source: PythonFile) -> None:
    """Put the file's folder first on the path, as for a script. Forget what an earlier file imported from its own."""
    if _importing and _importing[0][0] == source:
        return
    for earlier, known in _importing:
        with suppress(ValueError):
            sys.path.remove(str(earlier.path.parent))
        for name in _modules_beside(earlier, known):
            del sys.modules[name]
    _importing[:] = [(source, set(sys.modules))]
    sys.path.insert(0, str(source.path.parent))
    importlib.invalidate_caches()


def _modules_beside(source: PythonFile, known: set[str]) -> dict[str, Path]:
    """Return the modules of the file's folder that have been imported since the `known` ones."""
    found = {}
    for name in sys.modules.keys() - known:
        own = source.path.parent / name.partition(".")[0]
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        if file == own.with_suffix(".py") or file.is_relative_to(own):
            found[name] = file
    return found


def is_python(path: str | Path) -> bool:
    return str(path).lower().endswith(".py")
