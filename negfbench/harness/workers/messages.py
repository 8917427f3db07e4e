"""What passes between a worker and its parent: pickled messages, arrays, and failures."""

import ctypes
import io
import os
import pickle
import select
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import psutil

from ...errors import describe

LENGTH = struct.Struct("q")

Message = Sequence[bytes | memoryview | pickle.PickleBuffer]
"""A pickle, and then the buffers that it refers to."""

FUNCTION_SETTINGS = ("argtypes", "restype", "errcheck")
LARGE_BUFFER_BYTES = 2**16


class Failure(Exception):
    """The reason why a call has no result. `status` is skipped, wrong, error, crashed, timeout or memory.

    `reason` is DECLINED if the candidate does not take the workload, and UNVERIFIED if no answer is known for it.
    """

    def __init__(self, status: str, detail: str, reason: str = "") -> None:
        super().__init__(status, detail, reason)
        self.status, self.detail, self.reason = status, detail, reason

    def __str__(self) -> str:
        return self.detail


class Channel:
    def __init__(self, end: socket.socket) -> None:
        self._end, self._poll = end, select.poll()
        end.setblocking(True)
        self._poll.register(end, select.POLLIN)

    def has_message(self, within_seconds: float) -> bool:
        return bool(self._poll.poll(1000 * within_seconds))

    def send(self, message: Message) -> None:
        first, *buffers = (pickle.PickleBuffer(part).raw() for part in message)
        lengths = (len(message), *map(len, (first, *buffers)))
        self._end.sendall(b"".join([*map(LENGTH.pack, lengths), first]))
        for buffer in buffers:
            self._end.sendall(buffer)

    def receive(self) -> list[memoryview]:
        """Return the next message. Raise EOFError once the other side has gone."""
        (parts,) = LENGTH.unpack(self._read(LENGTH.size))
        return [self._read(length) for (length,) in LENGTH.iter_unpack(self._read(parts * LENGTH.size))]

    def _read(self, length: int) -> memoryview:
        # NumPy asks for huge pages and leaves them unfilled, so a large array meets fewer page faults.
        missing = data = np.empty(length, np.uint8).data
        while missing:
            if not (count := self._end.recv_into(missing)):
                raise EOFError
            missing = missing[count:]
        return data

    def close(self) -> None:
        self._end.close()


class Parcel(NamedTuple):
    """A user's values, which pass unopened through processes that may lack their classes."""

    data: bytes
    buffers: list[np.ndarray]

    @classmethod
    def of(cls, value: Any) -> Self:
        buffers = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < LARGE_BUFFER_BYTES:
                return True
            buffers.append(np.frombuffer(buffer.raw(), np.uint8).copy())
            return False

        return cls(dumps(value, _as_writable, stays_inside), buffers)

    def open(self) -> Any:
        """Return a copy of the values that shares nothing with any other."""
        return pickle.loads(self.data, buffers=[each.copy() for each in self.buffers])

    @property
    def nbytes(self) -> int:
        return len(self.data) + sum(each.nbytes for each in self.buffers)


def _as_writable(value: Any) -> Any:
    """Much compiled code refuses an array that is read-only, even if it only reads."""
    return value.copy("K").__reduce_ex__(5) if type(value) is np.ndarray and not value.flags.writeable else None


class _Pickler(cloudpickle.Pickler):
    reduce: Callable[[Any], Any]

    def reducer_override(self, value: Any) -> Any:
        return self.reduce(value) or _reduce_ctypes(value) or super().reducer_override(value)


def encode(value: Any) -> Message:
    buffers: list[pickle.PickleBuffer] = []
    return [dumps(value, take_buffer=buffers.append), *buffers]


def dumps(
    message: Any,
    reduce: Callable[[Any], Any] = lambda value: None,
    take_buffer: Callable[[pickle.PickleBuffer], object] | None = None,
) -> bytes:
    """Pickle a message. `reduce` may say how to rebuild an object, as `__reduce__` does."""
    stream = io.BytesIO()
    pickler = _Pickler(stream, buffer_callback=take_buffer)
    pickler.reduce = reduce
    try:
        pickler.dump(message)
    except Exception as error:
        mend = "put a kernel in a .py file, and give it only arguments that can be pickled"
        raise Failure("error", f"cannot be sent to another process ({describe(error)}); {mend}") from None
    return stream.getvalue()


def _reduce_ctypes(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, ctypes.CDLL):
        functions = {name: each for name, each in vars(value).items() if isinstance(each, ctypes._CFuncPtr)}  # type: ignore[attr-defined]
        return _library, (type(value), value._name and _absolute(os.fspath(value._name)), functions)
    if isinstance(value, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        path, symbol = _place_of(value)
        settings = {name: getattr(value, name) for name in FUNCTION_SETTINGS}
        return (_function, (_absolute(path), getattr(value, "__name__", symbol), settings)) if symbol else None
    if isinstance(value, type) and hasattr(value, "_dtype_") and issubclass(value, ctypes.c_void_p):
        return np.ctypeslib.ndpointer, tuple(
            getattr(value, f"_{name}_") for name in ("dtype", "ndim", "shape", "flags")
        )
    if isinstance(value, type) and issubclass(value, ctypes._Pointer) and value is not ctypes._Pointer:
        return ctypes.POINTER, (value._type_,)
    return None


def _absolute(path: str) -> str:
    """The working directory may have changed since a library was loaded by a relative path."""
    if os.sep not in path or os.path.exists(path):
        return path
    with suppress(AttributeError, psutil.Error):
        loaded = [each.path for each in psutil.Process().memory_maps()]
        return next((each for each in loaded if each.endswith(os.sep + os.path.basename(path))), path)
    return path


class _Place(ctypes.Structure):
    """The struct Dl_info, which `dladdr` fills."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("at", ctypes.c_void_p),
    )


def _place_of(function: Any) -> tuple[str, str]:
    """Return the file and the symbol behind a function pointer."""
    place = _Place()
    ctypes.CDLL(None).dladdr(ctypes.cast(function, ctypes.c_void_p), ctypes.byref(place))
    return os.fsdecode(place.file or b""), os.fsdecode(place.symbol or b"")


def _library(kind: type, path: str, functions: dict[str, Any]) -> Any:
    library = kind(path)
    vars(library).update(functions)
    return library


def _function(path: str, symbol: str, settings: dict[str, Any]) -> Any:
    function = ctypes.CDLL(path)[symbol]
    for name, value in settings.items():
        if value is not None or name == "restype":
            setattr(function, name, value)
    return function
