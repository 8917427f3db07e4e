"""Reach a plugin in the negfbench that is being timed, which may be another revision than this code."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ..inputs.kernel_files import find_kernel
from ..model.validation import Array
from ..registry.loading import IN_PROCESS, registry
from .failure import Failure


def timed_package() -> Any:
    """What `import negfbench` gives in this process. Only its public names may be used."""
    return import_module("negfbench")


@dataclass(frozen=True)
class Plugin:
    name: str
    record: Any = None
    """The record itself, if it was read from a file or registered in a script, where a worker could not find it."""
    base: str | None = None
    """The name without its options, if it has any."""

    def find(self, role: str) -> Any:
        nb = timed_package()
        if self.record is not None:
            nb.register(self.record)
        installed = nb.kernels() if role == "kernel" else nb.propagators()
        name = self.base or self.name
        if name not in installed:
            raise Failure("error", f"there is no {role} {name!r}, or its plugin does not load")
        return installed[name]


def defining_array(interaction: Any) -> Array:
    """U, V or v, from which any revision can build its own interaction."""
    array: Array = getattr(interaction, {"diagonal": "U", "symmetric": "V", "general": "v"}[interaction.kind])
    return array


def timed_interaction(kind: str, array: Array) -> Any:
    return getattr(timed_package(), kind.capitalize())(array)


def installed_plugin(role: str, name: str) -> Plugin:
    return plugin_of(role, find_kernel(name) if role == "kernel" else registry().find(role, name))


def plugin_of(role: str, record: Any) -> Plugin:
    base = getattr(record, "base", record)
    is_installed = registry().origins.get((role, base.name), IN_PROCESS) != IN_PROCESS
    return Plugin(record.name, None if is_installed else base, base.name)
