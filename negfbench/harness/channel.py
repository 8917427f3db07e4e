"""The line between a worker and its parent. Arrays go from memory to memory, without a copy on the way."""

import pickle
import select
import socket
import struct
from collections.abc import Sequence

import numpy as np

LENGTH = struct.Struct("q")

Message = Sequence[bytes | memoryview | pickle.PickleBuffer]
"""A pickle, and then the buffers that it refers to."""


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
        """Raises EOFError once the other side has gone."""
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
