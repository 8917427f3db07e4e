"""The compilers' flags that the user has put in the environment, and the paths within them."""

import os
import re
import shlex

from ..errors import InputError

LINK_VARIABLES = ("LDFLAGS", "LDLIBS", "LIBS")
FLAG_VARIABLES = ("CPPFLAGS", "CFLAGS", "CXXFLAGS", "FFLAGS", "FCFLAGS", *LINK_VARIABLES)
PATH_OPTION = re.compile(r"(-I|-L|-isystem|-iquote|-idirafter|-include|)(.*)", re.S)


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
