"""The machine's compilers, and the flags that the user gave them."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ...errors import InputError
from ...host.flags import words


@dataclass(frozen=True)
class Language:
    title: str
    variable: str
    flag_variables: tuple[str, ...]
    usual_compilers: tuple[str, ...]
    preferred_flags: tuple[str, ...]
    """Those that a compiler does not know are left out."""


FAST = ("-march=native", "-fopenmp")
# Without it, each complex product tests for NaN and no loop vectorises. Fortran has that rule already.
PLAIN_COMPLEX = "-fcx-fortran-rules"
LONG_LINES = "-ffree-line-length-none"
C = Language("C", "CC", ("CPPFLAGS", "CFLAGS"), ("cc", "gcc", "clang"), (*FAST, PLAIN_COMPLEX))
# Two builds in one process would otherwise share the statics of their inline functions.
OWN_STATICS = "-fno-gnu-unique"
CPP = Language("C++", "CXX", ("CPPFLAGS", "CXXFLAGS"), ("c++", "g++", "clang++"), (*FAST, PLAIN_COMPLEX, OWN_STATICS))
FORTRAN = Language("Fortran", "FC", ("FFLAGS", "FCFLAGS"), ("gfortran", "ifx", "flang"), (*FAST, LONG_LINES))


def find_compiler(language: Language) -> tuple[str, ...]:
    """The command, which may have several words, as `ccache gcc` does."""
    named = os.environ.get(language.variable, "")
    if command := [named] if named and shutil.which(named) else words(language.variable):
        if not shutil.which(command[0]) or version_of(tuple(command)) is None:
            raise InputError(f"there is no {language.title} compiler: {language.variable}={named!r} does not run")
        return tuple(command)
    present = list(filter(shutil.which, language.usual_compilers))
    for name in present:
        if version_of((name,)) is not None:
            return (name,)
    if present:
        # A Mac without its developer tools has such stand-ins.
        said = run([present[0], "--version"]).stdout.strip().partition("\n")[0]
        raise InputError(f"there is no {language.title} compiler: {present[0]} is on PATH, but does not run ({said})")
    raise InputError(
        f"there is no {language.title} compiler: none of {', '.join(language.usual_compilers)} is on PATH; "
        f"install one, or name yours in {language.variable}"
    )


@cache
def version_of(command: tuple[str, ...]) -> str | None:
    done = run([*command, "--version"])
    return None if done.returncode else done.stdout.strip().partition("\n")[0]


def run(command: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    """With standard error in `stdout`."""
    try:
        return subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, f"{command[0]}: {error.strerror}")
