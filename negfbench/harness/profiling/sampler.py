"""Sample the stacks of a worker with py-spy, which sees Python and compiled code alike."""

import ctypes
import gc
import mmap
import os
import platform
import re
import shutil
import signal
import struct
import subprocess
import sys
import sysconfig
import tempfile
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ...errors import InputError
from ...host.memory import glibc
from ...host.programs import running
from ..results.profiles import Frame, Stacks
from ..timing.stopwatch import timed_call
from ..workers.worker import Worker

PROGRAM = "py-spy"
OTHER_WAY = "`negfbench profile --loop SECONDS` repeats the call for a profiler of your own"
# From linux/prctl.h and elf.h.
PR_SET_PTRACER, PT_LOAD, PF_X = 0x59616D61, 1, 1
ELF_HEAD_BYTES = 4096
CLOCK_TICK = 0.01
# A name of C++ and a path may both hold brackets.
FRAME = re.compile(r"(.*?) \(([/?<].*|[^()]*)\)")
GENERATED, COMPILED_BY_NUMBA = "?", "numba"
# No function that numba compiles is longer.
LONGEST_FUNCTION_BYTES = 2**20


class NoSampler(InputError):
    """The sampler is missing, or may not look into our processes."""


def find_sampler() -> str:
    """Return the path of py-spy, or raise NoSampler."""
    if path := shutil.which(PROGRAM) or shutil.which(PROGRAM, path=sysconfig.get_path("scripts")):
        return path
    raise NoSampler(
        f"a profile needs the sampler {PROGRAM}, which is not installed: pip install {PROGRAM}; or {OTHER_WAY}"
    )


def sees_compiled_code() -> bool:
    return sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64")


class Sampled(NamedTuple):
    stacks: Stacks
    """The stacks below the worker's timed call."""
    cost: float
    """The seconds for which the sampler worked on each sample."""


def sampled(worker: Worker, rate: int, seconds: float, draws: Sequence[Any], only_python: bool = False) -> Sampled:
    """Have the worker repeat its call for so many seconds, and take `rate` samples in each."""
    pid = worker.call(_open_to, os.getpid())
    # A call that waits, for a device or for its other threads, takes time too.
    options = ["--idle", "--nolineno", "--full-filenames", *(["--native"] * (sees_compiled_code() and not only_python))]
    command = [find_sampler(), "record", f"--pid={pid}", f"--rate={rate}", "--format=raw", "--output=stacks", *options]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with tempfile.TemporaryDirectory() as folder:
        with running(command, cwd=folder, **streams) as sampler:
            assert sampler.stdout
            said = b""
            while b"Sampling process" not in said:
                if not (line := sampler.stdout.readline()):
                    raise NoSampler(_refusal(said))
                said += line
            before = _cpu_seconds(sampler.pid)
            worker.ask("repeat", seconds, draws)
            busy = _cpu_seconds(sampler.pid) - before
            sampler.send_signal(signal.SIGINT)
            said = sampler.communicate()[0]
        if not (path := Path(folder, "stacks")).exists():
            raise NoSampler(_refusal(said))
        text = path.read_text("utf-8", "replace")
    # Each thread has a stack in each sample, and only the first one's begins with a module.
    samples = sum(int(count) for count in re.findall(r"<module> \(<string>\).* (\d+)$", text, re.M))
    return Sampled(_with_numbas_names(timed_stacks(text), worker), max(busy, CLOCK_TICK) / max(1, samples))


def _cpu_seconds(pid: int) -> float:
    with suppress(psutil.Error):
        return float(sum(psutil.Process(pid).cpu_times()[:2]))
    return 0.0


def _refusal(said: bytes) -> str:
    cause = " ".join(said.decode(errors="replace").split())[:300] or "it gave no reason"
    mend = "install its latest release"
    if re.search(r"permi|root|sudo", cause, re.I):
        mend = "it needs root on macOS, --cap-add SYS_PTRACE in Docker, and kernel.yama.ptrace_scope below 2 on Linux"
    return f"the sampler {PROGRAM} cannot run here ({cause}); {mend}; or {OTHER_WAY}"


def _open_to(parent: int) -> int:
    """Return the worker's id. On many systems only its ancestors may look into it, and the sampler is a sibling."""
    if libc := glibc():
        libc.prctl(PR_SET_PTRACER, *map(ctypes.c_ulong, (parent, 0, 0, 0)))
    return os.getpid()


def timed_stacks(text: str) -> Stacks:
    """Read py-spy's lines of frames and a count, and keep what lies below the timed call."""
    stacks = Counter[tuple[Frame, ...]]()
    for line in text.splitlines():
        joined, _, count = line.rpartition(" ")
        frames = [Frame(*found.groups()) for found in map(FRAME.fullmatch, re.split(r"(?<=\));", joined)) if found]
        frames = [frame._replace(name="0x") if _is_misread(frame.file) else frame for frame in frames]
        if count.isdecimal() and any(frame.name == timed_call.__name__ for frame in frames):
            # The stopwatch's own frames come first.
            start = max(index for index, frame in enumerate(frames) if frame.name == timed_call.__name__)
            stacks[tuple(frames[start + 1 :])] += int(count)
    return stacks


@cache
def _is_misread(path: str) -> bool:
    """Tell whether py-spy takes a library's symbols from the wrong addresses, as it does those of Debian's OpenBLAS.

    It assumes that there is one segment of code, which starts on a page.
    """
    with suppress(OSError, struct.error), open(path, "rb") as file:
        if (head := file.read(ELF_HEAD_BYTES)).startswith(b"\x7fELF\x02"):
            start, size, count = struct.unpack_from("=32xQ14xHH", head)
            segments = [struct.unpack_from("=II8xQ", head, start + index * size) for index in range(count)]
            code = [address for kind, flags, address in segments if kind == PT_LOAD and flags & PF_X]
            return len(code) != 1 or code[0] % mmap.PAGESIZE > 0
    return False


def _with_numbas_names(stacks: Stacks, worker: Worker) -> Stacks:
    """Name the addresses that lie in code which numba has compiled, and which is in no file."""
    if not any(frame.file == GENERATED for stack in stacks for frame in stack):
        return stacks
    starts, functions = worker.call(_numbas_functions)

    def named(frame: Frame) -> Frame:
        if frame.file != GENERATED or not frame.name.startswith("0x"):
            return frame
        index = bisect(starts, address := int(frame.name, 16)) - 1
        return functions[index] if index >= 0 and address - starts[index] < LONGEST_FUNCTION_BYTES else frame

    found = Counter[tuple[Frame, ...]]()
    for stack, count in stacks.items():
        found[tuple(map(named, stack))] += count
    return found


def _numbas_functions() -> tuple[list[int], list[Frame]]:
    found = {}
    # This reaches into numba. Without it, the time goes to the Python function that calls the compiled code.
    with suppress(Exception):
        library_type = sys.modules["numba.core.codegen"].JITCodeLibrary
        gc.unfreeze()
        for library in [each for each in gc.get_objects() if type(each) is library_type and each._finalized]:
            for function in library._get_module_for_linking().functions:
                if not function.is_declaration and (address := library.get_pointer_to_function(function.name)):
                    found[address] = _numbas_frame(function.name)
    return sorted(found), [found[address] for address in sorted(found)]


def _numbas_frame(symbol: str) -> Frame:
    """Read a symbol such as _ZN6module8functionB2v1..., in which each name follows its length."""
    names, rest = [], symbol.partition("_ZN")[2]
    while found := re.match(r"\d+", rest):
        end = found.end() + int(found[0])
        names.append(rest[found.end() : end])
        rest = rest[end:]
    modules = [sys.modules.get(".".join(names[:count])) for count in range(len(names) - 1, 0, -1)]
    files = [getattr(each, "__file__", None) for each in modules]
    if len(names) < 2 or names[0] in ("numba", "cpython"):
        return Frame(names[-1] if names else symbol, sys.modules["numba"].__file__ or "")
    return Frame(names[-1], next(filter(None, files), "numba.py"), COMPILED_BY_NUMBA)
