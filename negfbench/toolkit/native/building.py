"""Compile a source file to a shared library, once for each content, compiler, set of flags and processor."""

import codecs
import hashlib
import json
import os
import re
import shlex
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

from ...errors import InputError
from ...host.cache import cache_folder, mark_used
from ...host.cores import processor
from .compilers import CPP, FORTRAN, LINK_VARIABLES, C, Language, find_compiler, run, version_of, words

LANGUAGES = {".c": C, **dict.fromkeys((".cpp", ".cc", ".cxx", ".C"), CPP)}
LANGUAGES |= dict.fromkeys((".c++", ".CPP"), CPP)
FORTRAN_ENDINGS = (".f90", ".f95", ".f03", ".f08", ".f", ".for", ".ftn")
LANGUAGES |= {case(ending): FORTRAN for ending in FORTRAN_ENDINGS for case in (str, str.upper)}
LIBRARY_NAME = re.compile(r".*\.(so(\.\d+)*|dylib)")
INCLUDE = re.compile(rb"""\binclude[ \t]*["'<]([^"'>\r\n\0]+)["'>]""", re.I | re.M)
USE = re.compile(rb"^[ \t]*use(?:[ \t]*,[ \t]*non_intrinsic)?[ \t:]+(\w+)", re.I | re.M)
MODULE = re.compile(rb"^[ \t]*module[ \t]+(\w+)[ \t]*(?:!.*)?\r?$", re.I | re.M)
# But for directives, which begin with a ! too.
COMMENT = re.compile(rb"/\*.*?\*/|//[^\n]*|^[ \t]*!(?!\$|dir\$)[^\n]*", re.I | re.M | re.S)
VECTOR_WORDS = re.compile(rb"__m(?:128|256|512)|_mm\d*_(?:load|store|stream)_|vector_size|aligned|assume_align", re.I)
SEARCH_VARIABLES = ("CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH")
PATH_OPTION = re.compile(r"(-I|-L|-isystem|-iquote|-idirafter|-include|)(.+)", re.S)
USES_OPENMP = re.compile(rb"^[ \t]*[!c*]\$|\bomp_", re.I | re.M)
# -fopenmp moves a Fortran routine's fixed arrays to the stack, which large ones overflow.
ARRAYS_OFF_THE_STACK = "-fmax-stack-var-size=65536"
MOST_ERROR_LINES = 25


@dataclass(frozen=True)
class Build:
    origin: Path
    """What the user named."""
    library: Path
    facts: Mapping[str, str]
    """For the results: compiler, flags and a hash."""
    needs_alignment: bool = True
    """Whether it may load its arrays as aligned vectors. Only a source can show that it does not."""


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
    compiler = find_compiler(language)
    flags, link = (_with_absolute_paths(words(*each)) for each in (language.flag_variables, LINK_VARIABLES))
    settings = [compiler, version_of(compiler), language.preferred_flags, flags, link, path.suffix, processor()]
    settings += [os.environ.get(variable) for variable in SEARCH_VARIABLES]

    sources = _with_its_modules(path, [*flags, *link]) if language is FORTRAN else [path]

    def digest() -> str:
        hashes = [hashlib.sha256(each).hexdigest() for each in _inputs(sources, [*flags, *link])]
        return hashlib.sha256(repr([settings, hashes]).encode()).hexdigest()[:24]

    entry = cache_folder("kernels") / digest()
    if not (entry / "kernel.so").exists():
        shutil.rmtree(entry, ignore_errors=True)
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            (folder := Path(scratch, "entry")).mkdir()
            used = _compile(sources, language, compiler, flags, link, folder)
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
    needs_alignment = any(VECTOR_WORDS.search(COMMENT.sub(b"", each)) for each in _inputs(sources, [*flags, *link]))
    return Build(path, entry / "kernel.so", facts, needs_alignment)


def _with_its_modules(path: Path, flags: list[str]) -> list[Path]:
    """The Fortran files beside it that define the modules which it uses, in an order that compiles, and then itself."""
    ordered: list[Path] = []

    @cache
    def definers() -> dict[bytes, list[Path]]:
        found = defaultdict(list)
        for file in sorted(path.parent.iterdir()):
            if LANGUAGES.get(file.suffix) is FORTRAN and file.is_file():
                for name in MODULE.findall(_read(file)):
                    found[name.lower()].append(file)
        return found

    named = [each for _, each in map(_named_path, flags) if each]
    sources = [each for each in named if LANGUAGES.get(each.suffix) is FORTRAN]
    in_sources = {name.lower() for each in sources for name in MODULE.findall(_read(each))}
    folders = [*filter(Path.is_dir, named), path.parent] if named else []

    def is_given(name: bytes) -> bool:
        return name in in_sources or any((folder / f"{name.decode()}.mod").exists() for folder in folders)

    def add(file: Path, within: tuple[Path, ...]) -> None:
        content = _read(file)
        own = {name.lower() for name in MODULE.findall(content)}
        for name in dict.fromkeys(name.lower() for name in USE.findall(content)):
            # A module that the flags bring, as a source or compiled, is linked as the user has said.
            if name in own or name.startswith(b"iso_") or is_given(name):
                continue
            if len(files := definers().get(name, [])) > 1:
                raise InputError(
                    f"{file} uses the module {name.decode()}, which {' and '.join(map(str, files))} define"
                )
            if files and files[0] not in (*ordered, *within, file):
                add(files[0], (*within, file))
        ordered.append(file)

    add(path, ())
    return ordered


def _compile(
    sources: list[Path], language: Language, compiler: tuple[str, ...], flags: list[str], link: list[str], folder: Path
) -> list[str]:
    """Returns the flags that were used. The user's come last, and so win."""
    path = sources[-1]
    # Fortran writes its module files to the working directory, and reads them from there before any stale ones.
    program = os.path.abspath(compiler[0]) if os.sep in compiler[0] else compiler[0]
    # What is linked from a folder is found there again on loading.
    folders = [flag[2:] or following for flag, following in pairwise([*link, ""]) if flag.startswith("-L")]
    run_paths = [word for each in folders for word in ("-Xlinker", "-rpath", "-Xlinker", each)]

    def attempt(files: list[Path], options: list[str], libraries: list[str]) -> str | None:
        command = [program, *compiler[1:], *options, "-fPIC", "-shared", "-o", "kernel.so"]
        command += [str(file.absolute()) for file in files]
        done = run([*command, *libraries, *run_paths, "-lm"], folder)
        return done.stdout.strip() or f"exit code {done.returncode}" if done.returncode else None

    preferred = list(language.preferred_flags)
    if language is FORTRAN and not any(USES_OPENMP.search(each) for each in _inputs(sources, flags)):
        preferred.append(ARRAYS_OFF_THE_STACK)
    errors = attempt(sources, ["-O3", *preferred, *flags], link)
    if errors:
        empty = folder / f"empty{path.suffix}"
        empty.write_text("      subroutine empty\n      end\n" if language is FORTRAN else "void empty(void) {}\n")
        if attempt([empty], preferred, []):
            preferred = [flag for flag in preferred if not attempt([empty], [flag], [])]
            errors = attempt(sources, ["-O3", *preferred, *flags], link)
    if errors:
        lines = errors.replace(str(path.absolute()), str(path)).splitlines()
        shown = [*lines[:MOST_ERROR_LINES], "..."] if len(lines) > MOST_ERROR_LINES else lines
        if language is FORTRAN and ".mod" in errors:
            shown.append("Put the source of each module that it uses in the same folder, or name their folder with -I.")
        raise InputError("\n".join([f"{path} does not compile with {shlex.join(compiler)}:", *shown]))
    return ["-O3", *preferred, *flags, *link]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _named_path(flag: str) -> tuple[str, Path | None]:
    """A flag as its option, if any, and the existing file or folder that it names."""
    found = PATH_OPTION.fullmatch(flag)
    return (found[1], Path(found[2])) if found and os.path.exists(found[2]) else (flag, None)


def _with_absolute_paths(flags: list[str]) -> list[str]:
    """The compiler runs in another folder."""
    return [option + (str(path.absolute()) if path else "") for option, path in map(_named_path, flags)]


def _inputs(sources: list[Path], flags: list[str]) -> Iterator[bytes]:
    """The sources, what they include from the user's folders, and the files and archives that the flags name."""
    named = [path for _, path in map(_named_path, flags) if path]
    searched = [each for variable in SEARCH_VARIABLES for each in os.environ.get(variable, "").split(os.pathsep)]
    folders = [sources[-1].parent, *filter(Path.is_dir, named), *(Path(each) for each in searched if each)]
    archives = [folder / f"lib{flag[2:]}.a" for flag in flags if flag.startswith("-l") for folder in folders]
    files, seen = [*sources, *filter(os.path.isfile, [*named, *archives])], set()
    for file in files:
        if (real := file.resolve()) in seen:
            continue
        seen.add(real)
        yield (content := _read(file))
        names = [os.fsdecode(name) for name in INCLUDE.findall(content)]
        names += [f"{name.decode().lower()}.mod" for name in USE.findall(content)]
        files += filter(os.path.isfile, [folder / name for name in names for folder in (file.parent, *folders)])
