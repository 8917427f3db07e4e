"""The user's settings that must reach a worker or a compiler: flags, and the precision of libraries."""

import os
import re
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ..errors import InputError

LINK_VARIABLES = ("LDFLAGS", "LDLIBS", "LIBS")
FLAG_VARIABLES = ("CPPFLAGS", "CFLAGS", "CXXFLAGS", "FFLAGS", "FCFLAGS", *LINK_VARIABLES)
COMPILER_VARIABLES = ("CC", "CXX", "FC", *FLAG_VARIABLES)
PATH_OPTION = re.compile(r"(-I|-L|-isystem|-iquote|-idirafter|-include|)(.*)", re.S)

JAX_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_platforms", "jax_numpy_dtype_promotion")


def with_variables(variables: Mapping[str, str]) -> dict[str, str]:
    """Return the environment with these variables of a compiler. Flags follow those that are set, and so win."""
    joined = {name: f"{os.environ.get(name, '')} {value}".strip() for name, value in variables.items()}
    return {**os.environ, **variables, **{name: joined[name] for name in joined if name in FLAG_VARIABLES}}


@contextmanager
def setting_variables(variables: Mapping[str, str]) -> Iterator[None]:
    before, during = {name: os.environ.get(name) for name in variables}, with_variables(variables)
    os.environ.update({name: during[name] for name in variables})
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name) if value is None else os.environ.update({name: value})


def words(*variables: str) -> list[str]:
    """Split these environment variables as a shell would. No shell sees them."""
    return [word for variable in variables for word in split(variable, os.environ.get(variable, ""))]


def split(variable: str, value: str) -> list[str]:
    try:
        return shlex.split(value)
    except ValueError as error:
        raise InputError(f"cannot read {variable}={value!r}: {error}") from None


def option_and_rest(flag: str) -> tuple[str, str]:
    """Split a flag into an option that takes a path, if it starts with one, and the rest."""
    found = PATH_OPTION.fullmatch(flag)
    assert found
    return found[1], found[2]


def jax_environment() -> dict[str, str]:
    """Return JAX's settings as the variables that it reads on import, so a worker without JAX pays nothing."""
    values = getattr(getattr(sys.modules.get("jax"), "config", None), "values", {})
    return {
        name.upper(): str(getattr(value, "value", value))
        for name in JAX_SETTINGS
        if (value := values.get(name)) is not None
    }


def changed_precisions() -> dict[str, Any]:
    """Return the default precision of each loaded library in which it is not the usual one."""
    found: dict[str, Any] = {}
    if (torch := sys.modules.get("torch")) and (name := str(torch.get_default_dtype())) != "torch.float32":
        found["torch"] = name.removeprefix("torch.")
    if (mpmath := sys.modules.get("mpmath")) and mpmath.mp.prec != 53:
        found["mpmath"] = mpmath.mp.prec
    return found


def set_precisions(precisions: dict[str, Any]) -> None:
    if "torch" in precisions:
        torch = import_module("torch")
        torch.set_default_dtype(getattr(torch, precisions["torch"]))
    if "mpmath" in precisions:
        import_module("mpmath").mp.prec = precisions["mpmath"]
