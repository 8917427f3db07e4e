"""One conformance check."""

from collections.abc import Callable
from dataclasses import dataclass

from ...timing.failure import Failure


@dataclass(frozen=True)
class Check:
    """`run` returns what it measured, or raises AssertionError with a diagnosis."""

    plugin: str
    name: str
    run: Callable[[], str]


def require(condition: object, diagnosis: str) -> None:
    if not condition:
        raise AssertionError(diagnosis)


def run_check(check: Check) -> str:
    try:
        return check.run()
    except AssertionError as error:
        raise Failure("wrong", str(error) or "an assertion failed") from None
