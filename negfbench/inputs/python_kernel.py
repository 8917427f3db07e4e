"""A kernel in a Python file that is no package."""

import hashlib
import importlib
import inspect
import os
import secrets
import sys
import traceback
from collections.abc import Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, describe
from ..registry.in_process import kernel_of_function
from ..registry.loading import HOOKS, call_hooks, registry
from ..registry.records import Kernel
from .text import read_text

FUNCTION_NAMES = ("negfbench_sigma", "sigma")


@dataclass(frozen=True)
class _Source:
    """A worker gets the text, so it runs what was read here, and nothing in the file needs to be picklable."""

    path: Path
    text: str
    reading: str
    """Tells this reading from an earlier one, since a file beside it may have changed."""

    def factory(self, interaction: Any, **options: Any) -> Any:
        kernel = _kernel_in(self)
        _import_beside(self)
        return kernel.factory(interaction, **options)

    def flops(self, interaction: Any) -> Any:
        return _kernel_in(self).flops(interaction)  # type: ignore[misc]

    def tolerance_at(self, **options: Any) -> Any:
        return _kernel_in(self).tolerance_at(**options)  # type: ignore[misc]

    def provenance(self) -> Mapping[str, str]:
        return {"source_sha256": hashlib.sha256(self.text.encode()).hexdigest()}


# The file whose folder is on the path, and the modules that were loaded before that.
_importing: list[tuple[_Source, set[str]]] = []


def python_kernel_fields(path: Path) -> dict[str, Any]:
    source = _Source(path.absolute(), read_text(path), secrets.token_hex(8))
    kernel = _kernel_in(source)
    plain = ("summary", "kinds", "tolerance", "diagram", "options", "settings", "stochastic")
    functions = {name: getattr(kernel, name) and getattr(source, name) for name in ("factory", "flops", "tolerance_at")}
    return {name: getattr(kernel, name) for name in plain} | functions | {"provenance": source.provenance}


@cache
def _kernel_in(source: _Source) -> Kernel:
    module, registered = _executed(source)
    names = vars(module)
    if HOOKS["kernel"][0] in names:
        found = [record for role, record in call_hooks(module) if role == "kernel"]
    else:
        found = registered or [value for value in names.values() if isinstance(value, Kernel)]
    if len(found) > 1:
        raise InputError(f"{source.path} has {len(found)} kernels ({', '.join(k.name for k in found)}); keep one")
    if found:
        return found[0]
    for name in FUNCTION_NAMES:
        if _takes(names.get(name), 3):
            return kernel_of_function(names[name], name=name)
    if _takes(names.get("factory"), 1):
        return Kernel(name="factory", factory=names["factory"])
    raise InputError(f"{source.path} has no kernel; define sigma(v, G, Gbar), or factory(interaction)")


def _executed(source: _Source) -> tuple[ModuleType, list[Kernel]]:
    """The module, and the kernels that it registers, which are taken out of the registry again."""
    module = ModuleType(f"negfbench_file_{hashlib.sha256(os.fsencode(source.path)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(source.path), module
    _import_beside(source)
    records = registry().records["kernel"]
    before, origins = dict(records), dict(registry().origins)
    try:
        # Standard output may be carrying JSON.
        with redirect_stdout(sys.stderr):
            exec(compile(source.text, source.path, "exec"), vars(module))
        return module, [record for name, record in records.items() if before.get(name) is not record]
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == module.__file__
        ]
        raise InputError(f"{source.path}{f', line {lines[-1]}' if lines else ''}: {describe(error)}") from None
    finally:
        records.clear()
        records.update(before)
        registry().origins = origins


def _import_beside(source: _Source) -> None:
    """As for a script, its folder comes first. What another kernel file imported from its own folder is forgotten."""
    if _importing and _importing[0][0] == source:
        return
    for earlier, known in _importing:
        with suppress(ValueError):
            sys.path.remove(str(earlier.path.parent))
        for name in sys.modules.keys() - known:
            own = earlier.path.parent / name.partition(".")[0]
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            if file == own.with_suffix(".py") or file.is_relative_to(own):
                del sys.modules[name]
    _importing[:] = [(source, set(sys.modules))]
    sys.path.insert(0, str(source.path.parent))
    importlib.invalidate_caches()


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True
