"""A disk cache for numba in which each entry is named by all that went into it.

numba's own has one index per function, which watches one source file and which processes rewrite without a lock. Here
there is no index: another source, signature or processor means another file, so sharing a folder is safe. The sources
are the function's file, all that this imports in turn, the constants of those modules, and what it calls or holds.
"""

import ast
import hashlib
import inspect
import os
import pickle
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
import scipy
from llvmlite.binding import address_of_symbol
from numba.core import config
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ..host.cache import SHARED_CODE, STARTED, USERS_NUMBA_CACHE
from ..host.files import atomic_write

# These are known by their versions, and are not read.
LIBRARIES = (numba, llvmlite, np, scipy)
UNREAD = {library.__name__ for library in LIBRARIES} | sys.stdlib_module_names
CODEGEN_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT")
DEFINITIONS = (ast.FunctionDef, ast.ClassDef)
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type, np.dtype, np.generic, numba.types.Type)

KEPT_SECONDS = 30 * 86400
CHECKSUM_BYTES = 32


def code_digest(dispatcher: Any) -> str:
    """Hash all that numba builds into the function. Raise OSError if a source may have changed since its import."""
    facts: list[Any] = [sys.version, *(library.__version__ for library in LIBRARIES)]
    facts += [repr(getattr(numba.config, name, None)) for name in CODEGEN_SETTINGS]
    names = [dispatcher.py_func.__module__]
    if names[0] not in sys.modules:
        raise OSError(f"{names[0]} was not imported")
    facts.append(_value(dispatcher, names, []))
    used = set(dispatcher.py_func.__code__.co_names)
    # The list grows as it is read.
    for name in names:
        digest, imported, words = _source(module := sys.modules[name])
        is_library = "site-packages" in str(module.__file__) and name.split(".")[0] != names[0].split(".")[0]
        for each in () if is_library else imported:
            _note(each, names)
        facts.append(digest)
        used |= words
    for module in map(sys.modules.__getitem__, names):
        facts.append(
            {key: _value(value, [], []) for key, value in vars(module).items() if key in used and _is_constant(value)}
        )
    return hashlib.sha256(repr(facts).encode(errors="backslashreplace")).hexdigest()


def _note(name: str, names: list[str]) -> None:
    """Add a module to those that are read. Of negfbench's own, only those with compiled code count."""
    module, package = sys.modules.get(name), name.partition(".")[0]
    if name in names or package in UNREAD or not getattr(module, "__file__", None):
        return
    if package != "negfbench" or any(type(each).__module__.startswith("numba") for each in vars(module).values()):
        names.append(name)


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if isinstance(value, tuple) else isinstance(value, (*PLAIN, np.ndarray))


def _words(code: CodeType) -> list[str]:
    return [*code.co_names, *(word for each in code.co_consts if isinstance(each, CodeType) for word in _words(each))]


def _code_in(namespace: dict[str, Any], words: Sequence[str]) -> list[Any]:
    """Return the functions and modules that these words stand for, however they were imported or chosen."""
    found = (namespace.get(word) for word in words)
    return [each for each in found if isinstance(each, tuple | ModuleType) or isinstance(_bare(each), FunctionType)]


def _bare(value: Any) -> Any:
    return inspect.unwrap(value) if callable(value) else value


def _value(value: Any, names: list[str], seen: list[Any], words: Sequence[str] = ()) -> Any:
    """Return what is the same in every process, and note the module of any code. `words` are those of its caller."""
    if isinstance(function := _bare(value), FunctionType):
        _note(function.__module__, names)
        # A set, such as that of fastmath, has another order in each process.
        given = getattr(value, "targetoptions", {})
        options = {key: sorted(each) if isinstance(each, set) else each for key, each in given.items()}
        place = function.__qualname__, function.__code__.co_firstlineno, options
        if function in seen:
            return place, seen.index(function)
        seen.append(function)
        if str(function.__module__).partition(".")[0] in UNREAD:
            return function.__module__, place
        words = _words(function.__code__)
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        held = (*cells, function.__defaults__, *_code_in(function.__globals__, words))
        return function.__module__, place, _value(held, names, seen, words)
    if isinstance(value, ModuleType):
        _note(value.__name__, names)
        if value.__name__.partition(".")[0] in UNREAD or (value, words) in seen:
            return value.__name__
        seen.append((value, words))
        return value.__name__, _value(_code_in(vars(value), words), names, seen, words)
    if isinstance(value, tuple | list):
        return [_value(each, names, seen, words) for each in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    # Any other object has its address in its text, and so is never mistaken for another.
    return repr(value)


@cache
def _source(module: ModuleType) -> tuple[str, list[str], set[str]]:
    """Return the hash of its file, the modules that it imports as it is loaded, and the names in its functions."""
    path = Path(getattr(module, "__file__", None) or "")
    if path.stat().st_mtime > STARTED:
        raise OSError(f"{path} has changed")
    data, imported = path.read_bytes(), []
    statements = ast.parse(data).body if path.suffix == ".py" else []
    for node in (node for each in statements if not isinstance(each, DEFINITIONS) for node in ast.walk(each)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.__package__)
            imported += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    inner = [node for each in statements if isinstance(each, DEFINITIONS) for node in ast.walk(each)]
    words = {
        node.id if isinstance(node, ast.Name) else node.attr
        for node in inner
        if isinstance(node, ast.Name | ast.Attribute)
    }
    return hashlib.sha256(data).hexdigest(), imported, words


def attach_cache(dispatcher: Any) -> None:
    # numba raises RuntimeError if no folder is writable.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher)


class _Entry(NamedTuple):
    signature: Any
    compiled: Any
    symbols: list[str]
    """The symbols that the code takes from elsewhere."""


def _symbols_wanted(library: Any) -> list[str]:
    module = library._get_module_for_linking()
    declared = (each.name for each in (*module.functions, *module.global_variables) if each.is_declaration)
    return [name for name in declared if not name.startswith("llvm.")]


def _format_of(function: Any) -> Any:
    """Return numba's entry format, in the user's cache folder even while numba's own is moved: ours cannot go stale."""
    moved = config.CACHE_DIR
    config.CACHE_DIR = os.environ.get(USERS_NUMBA_CACHE, moved)
    try:
        return CompileResultCacheImpl(function)
    finally:
        config.CACHE_DIR = moved


class _Cache(NullCache):
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._format = dispatcher, _format_of(dispatcher.py_func)
        self._folder = Path(os.environ.get(SHARED_CODE) or self._format.locator.get_cache_path())
        self._prefix = self._format.filename_base.rpartition("-")[0][:100]

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    def _path(self, signature: Any) -> Path:
        processor = self._dispatcher.targetctx.codegen().magic_tuple()
        module = self._dispatcher.py_func.__module__
        identity = f"{_Entry._fields} {module} {code_digest(self._dispatcher)} {signature} {processor}"
        return self._folder / f"{self._prefix}.{hashlib.sha256(identity.encode()).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        entry = self._read(signature)
        # Loading all that numba can compile takes half a second, and stored code seldom needs any of it.
        if entry is None or not all(map(address_of_symbol, entry.symbols)):
            context.refresh()
        return self._format.rebuild(context, entry.compiled) if entry else None

    def _read(self, signature: Any) -> _Entry | None:
        try:
            data = self._path(signature).read_bytes()
        except OSError:
            return None
        checksum, payload = data[:CHECKSUM_BYTES], data[CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        entry = _Entry(*pickle.loads(payload))
        # Two types can print alike.
        return entry if entry.signature == signature else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._format.check_cachable(compiled):
            return
        payload = dumps((signature, self._format.reduce(compiled), _symbols_wanted(compiled.library)))
        # A full quota costs the next process its compile time, and nothing else.
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self._path(signature), durable=False) as scratch:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
            for path in self._folder.glob("*.nbc"):
                if path.name.startswith(f"{self._prefix}.") and time.time() - path.stat().st_mtime > KEPT_SECONDS:
                    path.unlink()
