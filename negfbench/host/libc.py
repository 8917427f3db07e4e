"""The C library, for what Python has no word for."""

import ctypes
import platform
from functools import cache


@cache
def glibc() -> ctypes.CDLL | None:
    """None where the C library is another."""
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
