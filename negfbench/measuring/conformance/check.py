"""One conformance check."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...registry.loading import registry
from ...timing.failure import Failure
from ...timing.sending import dumps


@dataclass(frozen=True)
class Check:
    """`run` returns what it measured, or raises AssertionError with a diagnosis."""

    plugin: str
    name: str
    run: Callable[[], str]


def require(condition: object, diagnosis: str) -> None:
    if not condition:
        raise AssertionError(diagnosis)


def pack(check: Check) -> bytes:
    """For a worker. Installed plugins go by name: a copy would be compiled afresh, and not be the code that runs."""
    found = registry()
    installed = {
        id(found.records[role][name]): (role, name) for role, name in found.entries if name in found.records[role]
    }

    return dumps(check, lambda value: (_installed, installed[id(value)]) if id(value) in installed else None)


def _installed(role: str, name: str) -> Any:
    return registry().find(role, name)


def run_packed(packed: bytes) -> str:
    try:
        return str(pickle.loads(packed).run())
    except AssertionError as error:
        raise Failure("wrong", str(error) or "an assertion failed") from None
