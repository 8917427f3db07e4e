"""A digest of everything that numba builds into a compiled function.

It follows the names that the function uses to other functions, constants and modules, in any file. Code is read as it
is in memory, so a file that is edited while a process runs cannot pass old code off as new.
"""

import dis
import hashlib
import re
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy
from numba.core.dispatcher import Dispatcher
from numba.core.typing.templates import builtin_registry

# These are known by their versions, and are not read.
LIBRARIES = (numba, llvmlite, np, scipy)
UNREAD = {library.__name__ for library in LIBRARIES} | sys.stdlib_module_names
CODEGEN_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT")
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.dtype)


def code_digest(dispatcher: Any) -> str:
    reader = _Reader()
    reader.read([sys.version, *(library.__version__ for library in LIBRARIES)])
    reader.read([repr(getattr(numba.config, name, None)) for name in CODEGEN_SETTINGS])
    reader.read(dispatcher)
    reader.read_overloads()
    return reader.digest.hexdigest()


class _Reader:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # Each object is held, so that its id is not used again.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._modules: set[str] = set()

    def _note(self, text: object) -> None:
        self.digest.update(f"{text!r};".encode(errors="backslashreplace"))

    def read(self, value: Any) -> None:
        if isinstance(value, np.ndarray | np.generic):
            self._note((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
        elif isinstance(value, Enum):
            self.read((repr(value), value.value))
        elif isinstance(value, PLAIN):
            self._note(value)
        elif isinstance(value, set | frozenset):
            self._note(sorted(map(_description, value)))
        elif isinstance(value, CodeType):
            self.read((value.co_code, value.co_names, value.co_varnames, value.co_consts))
        elif isinstance(value, tuple):
            self._note((len(value), getattr(value, "_fields", None)))
            for item in value:
                self.read(item)
        elif id(value) in self._seen:
            self._note(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._read_object(value)

    def _read_object(self, value: Any) -> None:
        if isinstance(value, list | dict):
            self.read(tuple(value.items() if isinstance(value, dict) else value))
        elif isinstance(value, Dispatcher):
            self.read((value.py_func, tuple(sorted(value.targetoptions.items())), tuple(sorted(value.locals.items()))))
            # Declared signatures decide the types of a call. Those that were only met so far do not.
            self._note(None if value._can_compile else str(value.nopython_signatures))  # type: ignore[attr-defined]
        elif isinstance(value, FunctionType) and _is_read(value.__globals__.get("__name__")):
            self._read_function(value)
        elif isinstance(value, partial):
            self.read((value.func, value.args, value.keywords))
        elif isinstance(value, MethodType):
            self.read((value.__func__, value.__self__))
        elif isinstance(value, staticmethod | classmethod | property):
            self.read(value.fget if isinstance(value, property) else value.__func__)
        elif isinstance(value, ModuleType):
            self._read_file(value.__name__)
        elif isinstance(value, type) and _is_read(value.__module__):
            self._read_file(value.__module__)
            self.read((value.__bases__, {name: each for name, each in vars(value).items() if name[:5] != "_abc_"}))
        elif isinstance(value, numba.types.Type):
            self.read((value.name, type(value)))
        else:
            self._note(_description(value))
            attributes = getattr(value, "__dict__", {})
            # Intrinsics, vectorized functions and jitclasses wrap what they compile.
            self.read(tuple(attributes.get(name) for name in ("_defn", "__wrapped__", "_dispatcher", "_pyfunc")))
            if class_type := attributes.get("class_type"):
                self.read((class_type.jit_methods, class_type.jit_props, class_type.jit_static_methods))
                self._note(str(class_type.struct))
            if _is_read(type(value).__module__):
                self.read((type(value), attributes))

    def _read_function(self, function: FunctionType) -> None:
        self._read_file(function.__globals__["__name__"])
        self.read((function.__qualname__, function.__code__, function.__defaults__, function.__kwdefaults__))
        global_names, all_names = _names(function.__code__)
        values = [function.__globals__.get(name) for name in global_names]
        for cell in function.__closure__ or ():
            try:
                values.append(cell.cell_contents)
            except ValueError:
                continue
        modules = set()
        # A module is used through its attributes, which may be modules again.
        for value in values:
            self.read(value)
            if isinstance(value, ModuleType) and _is_read(value.__name__) and value not in modules:
                modules.add(value)
                values += [vars(value)[name] for name in all_names if name in vars(value)]

    def _read_file(self, module: str) -> None:
        """The whole file counts, as it may register types and rules that no name leads to."""
        if _is_read(module) and module not in self._modules:
            self._modules.add(module)
            self._note(_file_digest(getattr(sys.modules.get(module), "__file__", None)))

    def read_overloads(self) -> None:
        """No name leads from a function, operator or method to the code that `@overload` gives it."""
        waiting = list(_overloads())
        while ready := [each for each in waiting if self._may_use(*each)]:
            waiting = [each for each in waiting if not self._may_use(*each)]
            self.read(tuple(sorted((code for _, code in ready), key=_description)))

    def _may_use(self, target: Any, implementation: FunctionType) -> bool:
        if isinstance(target, FunctionType):
            return id(target) in self._seen
        # Our own operators act on our own types, so loading `simd` does not change other code.
        module = implementation.__globals__["__name__"]
        return module in self._modules or not module.startswith(f"{__package__}.")


def _overloads() -> Iterator[tuple[Any, FunctionType]]:
    for template in (*builtin_registry.functions, *builtin_registry.attributes):
        implementation = getattr(template, "_overload_func", None)
        if isinstance(implementation, FunctionType) and _is_read(implementation.__globals__.get("__name__")):
            yield getattr(template, "key", None), implementation


@cache
def _names(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that a function and those within it load, and these together with all attribute names."""
    loaded = {each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return sorted(loaded.union(*(each[0] for each in inner))), sorted({*code.co_names}.union(*(e[1] for e in inner)))


def _is_read(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] not in UNREAD


def _description(value: Any) -> str:
    """What is the same in every process."""
    if hasattr(value, "__qualname__"):
        return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
    text = str(value) if type(value).__module__.startswith("llvmlite") else repr(value)
    return re.sub(r"0x[0-9a-f]{6,}", "", text)


@cache
def _file_digest(path: str | None) -> str:
    try:
        return hashlib.sha256(Path(path or "").read_bytes()).hexdigest()
    except OSError:
        return ""
