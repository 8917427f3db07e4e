"""Foreign code can end the process with code 0, as Fortran's `stop` does, which would pass for success."""

import ctypes
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .libc import glibc

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@contextmanager
def failing_on_exit(last_words: Callable[[], str]) -> Iterator[None]:
    """If C's `exit` is called in the block, say the last words and exit with 1. This needs glibc."""
    if not (libc := glibc()):
        yield
        return
    is_armed, process = True, os.getpid()

    def on_exit(_: object) -> None:
        # A child that was forked in the block may end as it likes.
        if is_armed and os.getpid() == process:
            try:
                print(f"negfbench: {last_words()}", file=sys.__stderr__, flush=True)
                sys.stdout.flush()
            except BaseException:
                traceback.print_exc(file=sys.__stderr__)
            finally:
                os._exit(1)

    handler, owner = _Handler(on_exit), ctypes.byref(ctypes.c_int())
    libc["__cxa_atexit"](handler, None, owner)
    try:
        yield
    finally:
        # This takes the handler away again. Left in place, it would be called after Python has gone.
        is_armed = False
        libc["__cxa_finalize"](owner)
