"""Compile a source file to a shared library, once for each content, compiler, set of flags and processor."""

import codecs
import hashlib
import json
import os
import platform
import re
import shlex
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from ...host.cache import cache_folder, mark_used
from .compilers import CPP, FORTRAN, LINK_VARIABLES, C, Language, find_compiler, run, version_of, words

LANGUAGES = {".c": C, **dict.fromkeys((".cpp", ".cc", ".cxx", ".C"), CPP)}
LANGUAGES |= {case(ending): FORTRAN for ending in (".f90", ".f95", ".f03", ".f08", ".f") for case in (str, str.upper)}
LIBRARY_NAME = re.compile(r".*\.(so(\.\d+)*|dylib)")
INCLUDE = re.compile(rb"""^[ \t]*#?[ \t]*include[ \t]*["'<]([^"'>\r\n\0]+)["'>]""", re.I | re.M)
USE = re.compile(rb"^[ \t]*use[ \t:]+(\w+)", re.I | re.M)
SEARCH_VARIABLES = ("CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH")
MOST_ERROR_LINES = 25


@dataclass(frozen=True)
class Build:
    origin: Path
    """What the user named."""
    library: Path
    facts: Mapping[str, str]
    """For the results: compiler, flags and a hash."""


def is_library(path: Path) -> bool:
    return bool(LIBRARY_NAME.fullmatch(path.name))


def prebuilt(path: Path) -> Build:
    """A package's build may leave its facts beside the library, as lines of `key=value`."""
    facts = {"library_sha256": hashlib.sha256(_read(path)).hexdigest()}
    with suppress(OSError):
        lines = path.with_name(f"{path.name}.txt").read_text("utf-8", "replace").splitlines()
        facts |= {key: value.strip() for key, _, value in (line.partition("=") for line in lines) if value.strip()}
    return Build(path, path.absolute(), facts)


def build(path: Path) -> Build:
    language, content = LANGUAGES[path.suffix], _read(path)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError(f"{path} is in UTF-16, which compilers do not read; save it as UTF-8")
    compiler, flags, link = find_compiler(language), words(*language.flag_variables), words(*LINK_VARIABLES)
    settings = [compiler, version_of(compiler), language.preferred_flags, flags, link, path.suffix, _processor()]
    settings += [os.environ.get(variable) for variable in SEARCH_VARIABLES]

    def digest() -> str:
        return hashlib.sha256(repr([settings, _inputs(path, [*flags, *link])]).encode()).hexdigest()[:24]

    entry = cache_folder("kernels") / digest()
    if not (entry / "kernel.so").exists():
        shutil.rmtree(entry, ignore_errors=True)
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            (folder := Path(scratch, "entry")).mkdir()
            used = _compile(path, language, compiler, flags, link, folder)
            if digest() != entry.name:
                raise InputError(f"{path} changed while it was being compiled; try again")
            (folder / "flags.json").write_text(json.dumps(used), "utf-8")
            # Another job may have been quicker.
            with suppress(OSError):
                folder.rename(entry)
    mark_used(entry)
    facts = {
        "compiler": f"{shlex.join(compiler)}: {version_of(compiler)}",
        "flags": shlex.join(json.loads((entry / "flags.json").read_text("utf-8"))),
        "source_sha256": hashlib.sha256(content).hexdigest(),
        "build": entry.name,
    }
    return Build(path, entry / "kernel.so", facts)


def _compile(
    path: Path, language: Language, compiler: tuple[str, ...], flags: list[str], link: list[str], folder: Path
) -> list[str]:
    """Returns the flags that were used. The user's come last, and so win."""
    # Module files would otherwise land in the user's folder.
    modules = [f"-J{folder}"] if language is FORTRAN else []

    def attempt(source: Path, options: list[str], libraries: list[str]) -> str | None:
        output = ["-fPIC", "-shared", "-o", str(folder / "kernel.so")]
        done = run([*compiler, *options, *output, str(source.absolute()), *libraries, "-lm"])
        return done.stdout.strip() or f"exit code {done.returncode}" if done.returncode else None

    preferred = [*language.preferred_flags, *modules]
    errors = attempt(path, ["-O3", *preferred, *flags], link)
    if errors:
        empty = folder / f"empty{path.suffix}"
        empty.write_text("      subroutine empty\n      end\n" if language is FORTRAN else "void empty(void) {}\n")
        if attempt(empty, preferred, []):
            preferred = [flag for flag in preferred if not attempt(empty, [flag], [])]
            errors = attempt(path, ["-O3", *preferred, *flags], link)
    if errors:
        lines = errors.replace(str(path.absolute()), str(path)).splitlines()
        shown = lines[:MOST_ERROR_LINES] + ["..."] * (len(lines) > MOST_ERROR_LINES)
        raise InputError("\n".join([f"{path} does not compile with {shlex.join(compiler)}:", *shown]))
    return ["-O3", *(flag for flag in preferred if flag not in modules), *flags, *link]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _inputs(source: Path, flags: list[str]) -> list[str]:
    """Hashes of the source, of what it includes from the user's folders, and of the files that the flags name."""

    def values(option: str) -> list[str]:
        pairs = zip(flags, [*flags[1:], ""], strict=False)
        return [flag[2:] or following for flag, following in pairs if flag.startswith(option)]

    searched = [
        each for variable in SEARCH_VARIABLES for each in os.environ.get(variable, "").split(os.pathsep) if each
    ]
    folders = [Path(each) for each in (*values("-I"), *values("-L"), *searched, ".")]
    archives = [folder / f"lib{name}.a" for name in values("-l") for folder in folders]
    files = [source, *filter(os.path.isfile, [*map(Path, flags), *archives])]
    seen, hashes = set(), []
    for file in files:
        if (real := file.resolve()) in seen:
            continue
        seen.add(real)
        hashes.append(hashlib.sha256(content := _read(file)).hexdigest())
        names = [os.fsdecode(name) for name in INCLUDE.findall(content)]
        names += [f"{name.decode().lower()}.mod" for name in USE.findall(content)]
        places = (folder / name for name in names for folder in (file.parent, source.parent, *folders))
        files += filter(os.path.isfile, places)
    return hashes


def _processor() -> list[str]:
    """What -march=native sees. Nodes that share a cache may differ in it."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.node()]
    return [line for line in first.splitlines() if line.startswith(("model", "flags", "Features", "CPU part", "cpu\t"))]
