"""A hash of the sources that numba builds into a compiled function.

They are the function's file, all that this imports in turn, the constants of those modules, and what its closure holds.
"""

import ast
import hashlib
import inspect
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy

from .compiling import STARTED

# These are known by their versions, and are not read.
LIBRARIES = (numba, llvmlite, np, scipy)
UNREAD = {library.__name__ for library in LIBRARIES} | sys.stdlib_module_names
CODEGEN_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT")
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type, np.dtype, np.generic, numba.types.Type)


def code_digest(dispatcher: Any) -> str:
    """Return the hash. Raise OSError if a source has changed since it may have been imported."""
    facts: list[Any] = [sys.version, *(library.__version__ for library in LIBRARIES)]
    facts += [repr(getattr(numba.config, name, None)) for name in CODEGEN_SETTINGS]
    names = [dispatcher.py_func.__module__]
    if names[0] not in sys.modules:
        raise OSError(f"{names[0]} was not imported")
    facts.append(_value(dispatcher, names))
    # The list grows as it is read.
    for name in names:
        digest, imported = _source(module := sys.modules[name])
        constants = {key: value for key, value in vars(module).items() if _is_constant(value) and key[:2] != "__"}
        facts += [digest, list(constants), _value(list(constants.values()), names)]
        is_library = "site-packages" in str(module.__file__) and name.split(".")[0] != names[0].split(".")[0]
        for each in () if is_library else imported:
            _note(each, names)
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


def _value(value: Any, names: list[str], around: tuple[Any, ...] = ()) -> Any:
    """Return what is the same in every process, and note the module of any function."""
    if isinstance(function := inspect.unwrap(value), FunctionType):
        _note(function.__module__, names)
        cells = [cell.cell_contents for cell in function.__closure__ or () if function not in around]
        held = (*cells, function.__defaults__, repr(getattr(value, "targetoptions", None)))
        return function.__qualname__, function.__code__.co_firstlineno, _value(held, names, (*around, function))
    if isinstance(value, tuple | list):
        return [_value(each, names, around) for each in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    # Any other object has its address in its text, and so is never mistaken for another.
    return repr(value)


@cache
def _source(module: ModuleType) -> tuple[str, list[str]]:
    """Return the hash of its file, and the modules that it imports as it is loaded."""
    path = Path(getattr(module, "__file__", None) or "")
    if path.stat().st_mtime > STARTED:
        raise OSError(f"{path} has changed")
    data, imported = path.read_bytes(), []
    statements = ast.parse(data).body if path.suffix == ".py" else []
    for node in (
        node for each in statements if not isinstance(each, ast.FunctionDef | ast.ClassDef) for node in ast.walk(each)
    ):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.__package__)
            imported += [origin, *(f"{origin}.{alias.name}" for alias in node.names)]
    return hashlib.sha256(data).hexdigest(), imported
