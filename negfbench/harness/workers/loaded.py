"""Make a worker import from its checkout first, and tell which files it has loaded."""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

# The environment variable by which a process knows its checkout, and what it must not import from elsewhere.
CHECKOUT = "NEGFBENCH_CHECKOUT"
WATCHED_EVENTS = frozenset({"open", "exec", "ctypes.dlopen", "subprocess.Popen", "os.posix_spawn"})
OWN_PACKAGE, OWN_FOLDER = __name__.partition(".")[0], f"{Path(__file__).parents[2]}{os.sep}"

_read: set[str] = set()
_written: set[str] = set()


def enter_checkout() -> None:
    if CHECKOUT in os.environ:
        place, replaced, modules = json.loads(os.environ[CHECKOUT])
        # The .pth files of editable installs have put the working tree back.
        sys.path[:] = [entry for entry in sys.path if entry not in replaced]
        sys.meta_path.insert(0, _CheckoutFirst(place, modules))


class _CheckoutFirst:
    """A finder that comes before that of an editable install, which may itself come before `sys.path`.

    `modules` are those of the repository's installed packages, which may come from nowhere else.
    """

    def __init__(self, place: str, modules: Sequence[str]) -> None:
        self.place, self.modules = place, modules

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: Any = None) -> ModuleSpec | None:
        # What pip has built comes before its source, which lacks the compiled parts.
        built = None if path else PathFinder.find_spec(name, [os.path.join(self.place, "site")])
        if built and built.origin:
            return built
        inside = [entry for entry in path or sys.path if str(entry).startswith(self.place)]
        found = PathFinder.find_spec(name, inside)
        if not found and name.partition(".")[0] in self.modules and (not path or len(inside) == len(path)):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        # At the top, a folder without Python in it is no package of ours.
        is_ours = found and (found.origin or path) and name not in sys.builtin_module_names
        return PathFinder.find_spec(name, path, target) if is_ours else None


def watch_files() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in WATCHED_EVENTS:
        return
    # An error here would end the kernel's own call.
    with suppress(TypeError, ValueError, OSError, AttributeError):
        if event == "open":
            (_written if arguments[2] & (os.O_WRONLY | os.O_RDWR) else _read).add(_absolute(arguments[0]))
        elif event == "exec":
            _read.add(_absolute(arguments[0].co_filename))
        elif event == "ctypes.dlopen":
            _read.add(_absolute(arguments[0]))
        else:
            folder = arguments[2] if event == "subprocess.Popen" else None
            _read.update(_absolute(os.path.join(folder or "", word)) for word in (arguments[0], *arguments[1]))


def _absolute(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))


def loaded_files() -> set[str]:
    """Return the modules, mapped libraries, and files that were only read, other than those of this harness."""
    found = {path for path in _read - _written if not path.startswith(OWN_FOLDER)}
    for name, module in list(sys.modules.items()):
        # Asking a lazy module for an attribute would load it.
        with suppress(AttributeError):
            file = object.__getattribute__(module, "__dict__").get("__file__")
            if isinstance(file, str) and name.partition(".")[0] != OWN_PACKAGE:
                found.add(file)
    with suppress(OSError):
        lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
        found.update(line[line.index("/") :] for line in lines if "/" in line and line.split()[1].endswith("p"))
    return found
