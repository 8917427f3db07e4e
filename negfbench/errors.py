"""The errors and warnings that negfbench raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the mend."""


class Unsupported(InputError):
    """A kernel's factory raises this, with the reason, for an interaction that it does not take, which is skipped.

    Raised by a hook, it lists the whole plugin as unavailable on this machine.
    """

    # Workers go by this attribute, since the class may be another revision's.
    negfbench_status = "skipped"


class NoDevice(Unsupported):
    """A kernel's array library or device is missing, which says nothing about the kernel."""

    negfbench_reason = "unavailable"


class WrongKernel(InputError):
    """A kernel was caught breaking its contract."""

    negfbench_status = "wrong"


class DeviceFull(InputError):
    """A kernel's device has run out of memory."""

    negfbench_status = "memory"


class NotBuilt(InputError):
    """A kernel's source, or a checkout of its repository, does not compile or link."""


class Refused(InputError):
    """A revision has loaded code of another, so nothing can be said of it."""


class Failed(RuntimeError):
    """A job that could not finish, although its input was sound."""

    def __init__(self, message: str, code: int = 1) -> None:
        super().__init__(message)
        self.code = code


class PhysicsWarning(UserWarning):
    """A result was computed, but there is a stated reason to doubt it."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return an error that suggests the nearest known name and lists them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r};{hint} choose from: {', '.join(names) or '(none)'}")


def describe(error: BaseException) -> str:
    """Return an exception's type and message as one line."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def require_version(what: str, version: object, newest: int) -> None:
    if type(version) not in (int, float):
        raise InputError(f"{what} must give its format version as a plain number, got {version!r}")
    if version not in range(1, newest + 1):
        raise InputError(
            f"{what} has format version {version}, but the newest known here is {newest}; upgrade negfbench"
        )
