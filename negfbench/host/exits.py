"""Foreign code can end the process with code 0, as Fortran's `stop` does, which would pass for success."""

import ctypes
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import _exit as exit_at_once

from .libc import glibc

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@contextmanager
def failing_on_exit(last_words: Callable[[], str]) -> Iterator[None]:
    """If `os._exit` or, with glibc, C's `exit` is called in the block, say the last words and exit with 1."""
    is_armed, process = True, os.getpid()

    def fail() -> None:
        # A child that was forked in the block may end as it likes.
        if is_armed and os.getpid() == process:
            try:
                print(f"negfbench: {last_words()}", file=sys.__stderr__, flush=True)
                sys.stdout.flush()
            except BaseException:
                traceback.print_exc(file=sys.__stderr__)
            finally:
                exit_at_once(1)

    with _before_exit_of_python(fail), _before_exit_of_c(fail):
        try:
            yield
        finally:
            is_armed = False


@contextmanager
def _before_exit_of_python(handler: Callable[[], None]) -> Iterator[None]:
    """`os._exit` runs no exit handlers, so it is wrapped."""
    original = os._exit

    def wrapped(status: int) -> None:
        handler()
        original(status)

    os._exit = wrapped  # type: ignore[assignment]
    try:
        yield
    finally:
        os._exit = original


@contextmanager
def _before_exit_of_c(handler: Callable[[], None]) -> Iterator[None]:
    if not (libc := glibc()):
        yield
        return
    callback, owner = _Handler(lambda _: handler()), ctypes.byref(ctypes.c_int())
    libc["__cxa_atexit"](callback, None, owner)
    try:
        yield
    finally:
        # This calls the handler and takes it away. Left in place, it would be called after Python has gone.
        libc["__cxa_finalize"](owner)
