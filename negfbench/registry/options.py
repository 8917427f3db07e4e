"""Options as users write them, after a name: `NAME:threshold=1e-4`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import InputError, unknown_name


def named_with(name: str, options: Mapping[str, Any]) -> str:
    """Return the text that names a plugin with these options."""
    return ":".join([name, *(f"{key}={option_text(value)}" for key, value in options.items())])


def option_text(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def split_options(text: str) -> list[str]:
    """Split a text at its colons, but not at one within a value such as `device=cuda:1`."""
    parts: list[str] = []
    for part in text.split(":"):
        if part.isdecimal() and len(parts) > 1 and "=" in parts[-1]:
            parts[-1] += f":{part}"
        else:
            parts.append(part)
    return parts


def parsed_options(owner: str, assignments: Sequence[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Parse KEY=VALUE texts into options. Each value takes the type of its default."""
    found: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if assignment == "all":
            raise InputError(f"{owner}:all stands for several settings; here, choose one as {owner}:KEY=VALUE")
        if not equals:
            raise InputError(f"write the options of {owner} as {owner}:KEY=VALUE, got {assignment!r}")
        if key not in defaults:
            raise unknown_name(f"{owner} option", key, defaults)
        if key in found:
            raise InputError(f"the option {key} of {owner} is given twice")
        found[key] = _typed(f"the option {key} of {owner}", text, defaults[key])
    return found


def untyped_value(text: str) -> Any:
    """Return the number or truth value that a text spells, or else the text, for an option with no default to go by."""
    if text in ("true", "false"):
        return text == "true"
    try:
        number = float(text)
    except ValueError:
        return text
    return int(text) if text.strip().lstrip("+-").isdecimal() else number


def _typed(what: str, text: str, default: Any) -> Any:
    if text == "None" and isinstance(default, str | None):
        return None
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in ("true", "false"):
            raise InputError(f"{what} must be true or false, got {text!r}")
        return text.lower() == "true"
    if isinstance(value := untyped_value(text), str | bool) and default is None:
        return value
    number = math.nan if isinstance(value, str | bool) else float(text)
    if not math.isfinite(number) or (isinstance(default, int) and not number.is_integer()):
        raise InputError(f"{what} must be a {'whole' if isinstance(default, int) else 'finite'} number, got {text!r}")
    if isinstance(default, float) or not number.is_integer():
        return number
    return int(value)
