"""Compile a source file to a shared library, once for each content, compiler, set of flags and processor."""

import codecs
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

from ...errors import InputError, NotBuilt
from ...host.cache import cache_folder, mark_used
from ...host.environment import LINK_VARIABLES, option_and_rest, words
from ...host.ranks import processor

ROUTINE = re.compile(
    r"\b(?:subroutine|function)\s+(\w+)\s*\(([^()]*)\)([^\n]*)\n(.*?)^\s*(?:contains|end\s*(?:subroutine|function|$))",
    re.I | re.M | re.S,
)
INTERFACE = re.compile(r"^\s*(?:abstract\s+)?interface\b.*?^\s*end\s*interface", re.I | re.M | re.S)
DECLARATION = re.compile(r"^\s*(?:real|complex|integer|logical|double|character|dimension)\b.*", re.I | re.M)
DECLARED = re.compile(r"(\w+)\s*(\((?:[^()]|\([^()]*\))*\)|)")
# Each extent ends in a colon, as in (:), (0:, :) or (n:).
OPEN_SHAPE = r"\(\s*(?:[\w+-]*\s*:\s*,\s*)*[\w+-]*\s*:\s*\)"


@dataclass(frozen=True)
class Language:
    title: str
    variable: str
    flag_variables: tuple[str, ...]
    usual_compilers: tuple[str, ...]
    preferred_flags: tuple[str, ...]
    """The flags to compile with, of which any that a compiler does not know are left out."""


# -g changes no instruction, and lets a profile name the functions that have been inlined.
FAST = ("-march=native", "-fopenmp", "-g")
# Without it, each complex product tests for NaN and no loop vectorises. Fortran has that rule already.
PLAIN_COMPLEX = "-fcx-fortran-rules"
LONG_LINES = "-ffree-line-length-none"
C = Language("C", "CC", ("CPPFLAGS", "CFLAGS"), ("cc", "gcc", "clang"), (*FAST, PLAIN_COMPLEX))
# Two builds in one process would otherwise share the statics of their inline functions.
OWN_STATICS = "-fno-gnu-unique"
CPP = Language("C++", "CXX", ("CPPFLAGS", "CXXFLAGS"), ("c++", "g++", "clang++"), (*FAST, PLAIN_COMPLEX, OWN_STATICS))
FORTRAN = Language("Fortran", "FC", ("FFLAGS", "FCFLAGS"), ("gfortran", "ifx", "flang"), (*FAST, LONG_LINES))


def find_compiler(language: Language) -> tuple[str, ...]:
    """Return the compiler's command, which may have several words, as `ccache gcc` does."""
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
    """Run a command, and return its result with standard error merged into `stdout`."""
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


def require_plain_arrays(path: Path, source: str) -> None:
    """Refuse arguments of assumed shape, for which Fortran would take the address for a descriptor, and crash."""
    text = re.sub(r"&\s*\n\s*&?", " ", re.sub(r"!.*", "", source)).replace(";", "\n")
    for name, arguments, binding, body in ROUTINE.findall(INTERFACE.sub("", text)):
        if "negfbench_" not in f"{name} {binding}".lower():
            continue
        for line in DECLARATION.findall(body):
            attributes, _, names = line.rpartition("::")
            shared = re.search(rf"dimension\s*({OPEN_SHAPE})", attributes, re.I)
            # The names that are declared, each with any extents of its own.
            declared = {name.lower(): extents for name, extents in DECLARED.findall(names)}
            for argument in re.findall(r"\w+", arguments):
                extents = declared.get(argument.lower())
                extents = shared[1] if shared and extents == "" else extents
                if extents and re.fullmatch(OPEN_SHAPE, extents):
                    raise InputError(
                        f"{path} declares {argument}{extents} with an assumed shape, but a kernel gets only the "
                        f"address of each array; state its extents, as in {argument}(n) or {argument}(*)"
                    )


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
USES_OPENMP = re.compile(rb"^[ \t]*[!c*]\$|\bomp_", re.I | re.M)
# -fopenmp moves a Fortran routine's fixed arrays to the stack, which large ones overflow.
ARRAYS_OFF_THE_STACK = "-fmax-stack-var-size=65536"
MOST_ERROR_LINES = 25
MAKE_WORD = re.compile(r"(?:\\[ #]|\S)+")
# The linker names the compiler's objects too, which are gone by the time we look.
TEMPORARY = re.compile(r"/\S+\.o")


@dataclass(frozen=True)
class Build:
    origin: Path
    """What the user named."""
    library: Path
    facts: Mapping[str, str]
    """The compiler, flags and hash, which are stored with results."""
    needs_alignment: bool = True
    """Whether it may load its arrays as aligned vectors. Only a source can show that it does not."""


def is_library(path: Path) -> bool:
    return bool(LIBRARY_NAME.fullmatch(path.name))


def prebuilt(path: Path) -> Build:
    """Describe a ready library, with any facts that its package's build left beside it as lines of `key=value`."""
    facts = {"library_sha256": hashlib.sha256(_read(path)).hexdigest()}
    with suppress(OSError):
        lines = path.with_name(f"{path.name}.txt").read_text("utf-8", "replace").splitlines()
        facts |= {key: value.strip() for key, _, value in (line.partition("=") for line in lines) if value.strip()}
    return Build(path, path.absolute(), facts)


def build(path: Path) -> Build:
    language, content = LANGUAGES[path.suffix], _read(path)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise InputError(f"{path} is in UTF-16, which compilers do not read; save it as UTF-8")
    if language is FORTRAN:
        require_plain_arrays(path, content.decode(errors="replace"))
    compiler = find_compiler(language)
    flags, link = (_with_absolute_paths(words(*each)) for each in (language.flag_variables, LINK_VARIABLES))
    settings = [compiler, version_of(compiler), language.preferred_flags, flags, link, path.suffix, processor()]
    settings += [os.environ.get(variable) for variable in SEARCH_VARIABLES]

    sources = _with_its_modules(path, [*flags, *link]) if language is FORTRAN else [path]

    def digest() -> str:
        return _hash([settings, path.absolute(), [*map(_hash, _inputs(sources, [*flags, *link]))]])

    # Each entry has a folder for each state of the files that the compiler and the linker said they had read.
    entry = cache_folder("kernels") / digest()
    if not (folder := next(filter(_is_current, entry.glob("*/")), None)):
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            (made := Path(scratch, "entry")).mkdir()
            started = made.stat().st_ctime_ns
            used, read = _compile(sources, language, compiler, flags, link, made)
            inputs = {name: _hash(_read(Path(name))) for name in read}
            if digest() != entry.name or any(
                started < os.stat(name).st_ctime_ns <= made.stat().st_ctime_ns for name in read
            ):
                raise InputError(f"{path} changed while it was being compiled; try again")
            (made / "flags.json").write_text(json.dumps(used), "utf-8")
            (made / "inputs.json").write_text(json.dumps(inputs), "utf-8")
            entry.mkdir(exist_ok=True)
            folder = entry / _hash(
                [settings, sorted(inputs.values()), [*map(_hash, _inputs(sources, [*flags, *link]))]]
            )
            if not _is_current(folder):
                shutil.rmtree(folder, ignore_errors=True)
            # Another job may have been quicker.
            with suppress(OSError):
                made.rename(folder)
    mark_used(entry)
    facts = {
        "compiler": f"{shlex.join(compiler)}: {version_of(compiler)}",
        "flags": shlex.join(json.loads((folder / "flags.json").read_text("utf-8"))),
        "source_sha256": hashlib.sha256(content).hexdigest(),
        "build": folder.name,
    }
    needs_alignment = any(VECTOR_WORDS.search(COMMENT.sub(b"", each)) for each in _inputs(sources, [*flags, *link]))
    return Build(path, folder / "kernel.so", facts, needs_alignment)


def _hash(value: object) -> str:
    return hashlib.sha256(value if isinstance(value, bytes) else ascii(value).encode()).hexdigest()[:24]


def _is_current(folder: Path) -> bool:
    """Tell whether every file that went into this build is still what it was."""
    try:
        inputs = json.loads((folder / "inputs.json").read_text("utf-8"))
        return (folder / "kernel.so").exists() and all(
            _hash(Path(name).read_bytes()) == inputs[name] for name in inputs
        )
    except (OSError, ValueError):
        return False


def _with_its_modules(path: Path, flags: list[str]) -> list[Path]:
    """Return the Fortran files that define the modules which it uses, in an order that compiles, and then itself.

    They are looked for beside it, and then anywhere below the folders that the flags name with -I.
    """
    ordered: list[Path] = []

    @cache
    def definers(is_beside: bool) -> dict[bytes, list[Path]]:
        found = defaultdict(list)
        included = [folder for option, folder in map(_named_path, flags) if folder and option == "-I"]
        for file in sorted(path.parent.iterdir() if is_beside else {*_files_below(included)}):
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
            if len(files := definers(True).get(name) or definers(False).get(name, [])) > 1:
                raise InputError(
                    f"{file} uses the module {name.decode()}, which {' and '.join(map(str, files))} define"
                )
            if files and files[0].resolve() not in [each.resolve() for each in (*ordered, *within, file)]:
                add(files[0], (*within, file))
        ordered.append(file)

    add(path, ())
    return ordered


def _files_below(folders: Iterable[Path]) -> Iterator[Path]:
    for top in folders:
        for folder, inner, names in os.walk(top):
            inner[:] = [name for name in inner if name[0] != "." and name != "site-packages"]
            yield from (Path(folder, name) for name in names)


def _compile(
    sources: list[Path], language: Language, compiler: tuple[str, ...], flags: list[str], link: list[str], folder: Path
) -> tuple[list[str], list[str]]:
    """Compile, and return the flags used and the files read. The user's flags come last, and so win."""
    path = sources[-1]
    # Fortran writes its module files to the working directory, and reads them from there before any stale ones.
    program = os.path.abspath(compiler[0]) if os.sep in compiler[0] else compiler[0]
    # What is linked from a folder is found there again on loading.
    folders = [flag[2:] or following for flag, following in pairwise([*link, ""]) if flag.startswith("-L")]
    folders += [os.path.dirname(flag) for flag in link if os.path.isabs(flag) and is_library(Path(flag))]
    traced: list[str] = []
    run_paths = [word for each in folders for word in ("-Xlinker", "-rpath", "-Xlinker", each)]

    def attempt(files: list[Path], options: list[str], libraries: list[str]) -> str | None:
        command = [program, *compiler[1:], *options, "-fPIC", "-shared", "-o", "kernel.so"]
        command += [str(file.absolute()) for file in files]
        # With -t, the linker prints each of its inputs.
        done = run([*command, *libraries, *run_paths, "-lm", "-Wl,-t"], folder)
        lines = {line: re.sub(r"\([^/]*\)$", "", line) for line in done.stdout.splitlines()}
        traced[:] = [name for name in lines.values() if os.path.isabs(name) and os.path.isfile(name)]
        said = [
            line for line in done.stdout.splitlines() if lines[line] not in traced and not TEMPORARY.fullmatch(line)
        ]
        return "\n".join(said).strip() or f"exit code {done.returncode}" if done.returncode else None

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
            shown.append(
                "Put the source of each module in the same folder, or below one that FFLAGS names, as in -Isrc."
            )
        raise NotBuilt("\n".join([f"{path} does not compile with {shlex.join(compiler)}:", *shown]))
    further = [flag for flag in link if Path(flag).suffix in LANGUAGES or flag.startswith(("-I", "-D"))]
    listing = ["-cpp", "-M"] if language is FORTRAN else ["-M"]
    rules = run(
        [
            program,
            *compiler[1:],
            "-O3",
            *preferred,
            *flags,
            *listing,
            *(str(each.absolute()) for each in sources),
            *further,
        ],
        folder,
    )
    included = [re.sub(r"\\([ #])", r"\1", word).replace("$$", "$") for word in MAKE_WORD.findall(rules.stdout)]
    # A shared library is read anew by each process, and the modules of this build lie in its own folder.
    read = {name for name in (*included, *traced) if os.path.isabs(name) and not is_library(Path(name))}
    return ["-O3", *preferred, *flags, *link], sorted(filter(os.path.isfile, read))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _named_path(flag: str) -> tuple[str, Path | None]:
    """Split a flag into its option, if any, and the existing file or folder that it names."""
    option, rest = option_and_rest(flag)
    return (option, Path(rest)) if os.path.exists(rest) else (flag, None)


def _with_absolute_paths(flags: list[str]) -> list[str]:
    """Make the paths in the flags absolute, since the compiler runs in another folder."""
    return [option + (str(path.absolute()) if path else "") for option, path in map(_named_path, flags)]


def _inputs(sources: list[Path], flags: list[str]) -> Iterator[bytes]:
    """Yield the bytes of the sources, their includes from the user's folders, and the flags' files and archives."""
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
