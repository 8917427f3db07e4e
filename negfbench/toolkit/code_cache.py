"""A disk cache for numba in which each entry is named by all that went into it.

numba's own has one index per function, which watches one source file and which processes rewrite without a lock. Here
there is no index: another source, signature or processor means another file, so sharing a folder is safe.
"""

import hashlib
import os
import pickle
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite.binding import address_of_symbol
from numba.core import config
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from ..host.cache import SHARED_CODE, USERS_NUMBA_CACHE
from ..host.files import replacing
from .code_digest import code_digest

KEPT_SECONDS = 30 * 86400
CHECKSUM_BYTES = 32


def attach_cache(dispatcher: Any) -> None:
    # numba raises RuntimeError if no folder is writable.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher)


class _Entry(NamedTuple):
    signature: Any
    compiled: Any
    symbols: list[str]
    """Those that the code takes from elsewhere."""


def _symbols_wanted(library: Any) -> list[str]:
    module = library._get_module_for_linking()
    declared = (each.name for each in (*module.functions, *module.global_variables) if each.is_declaration)
    return [name for name in declared if not name.startswith("llvm.")]


def _format_of(function: Any) -> Any:
    """Our entries cannot go stale, so they stay where the user's setting puts them while numba's own cache is moved."""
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
            with replacing(self._path(signature), durable=False) as scratch:
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
            for path in self._folder.glob("*.nbc"):
                if path.name.startswith(f"{self._prefix}.") and time.time() - path.stat().st_mtime > KEPT_SECONDS:
                    path.unlink()
