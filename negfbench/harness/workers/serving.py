"""The worker's side of the conversation, and the decoding of messages for both sides."""

import faulthandler
import io
import math
import pickle
import signal
import socket
from collections.abc import Sequence
from typing import Any

from ...errors import describe
from ..results.cells import DECLINED
from .allocator import keep_freed_memory, release_if_over, shuffle_heap
from .loaded import enter_checkout, watch_files
from .messages import Channel, Failure, encode

# Where `negfbench` is the revision that is being timed, this code goes by another name.
ALIAS = "negfbench_harness"
OWN_NAME = __name__.partition(".")[0]


class _Unpickler(pickle.Unpickler):
    """An unpickler that finds this code under either name, since the other side may know it by the other."""

    def find_class(self, module: str, name: str) -> Any:
        package, dot, rest = module.partition(".")
        return super().find_class(OWN_NAME + dot + rest if package in ("negfbench", ALIAS) else module, name)


def decode(message: Sequence[memoryview]) -> Any:
    return _Unpickler(io.BytesIO(message[0]), buffers=message[1:]).load()


def as_failure(error: BaseException) -> Failure:
    if isinstance(error, Failure):
        return error
    if status := getattr(error, "negfbench_status", None):
        return Failure(status, str(error), getattr(error, "negfbench_reason", DECLINED if status == "skipped" else ""))
    return Failure("memory" if isinstance(error, MemoryError) else "error", describe(error))


def serve(descriptor: int) -> None:
    keep_freed_memory()
    faulthandler.enable()
    enter_checkout()
    watch_files()
    channel = Channel(socket.socket(fileno=descriptor))
    channel.send(encode("ready"))
    held: dict[str, Any] = {}
    while True:
        try:
            message = channel.receive()
        except (EOFError, OSError):
            return
        try:
            timeout, idle_bytes, verb, target, arguments = decode(message)
            del message
            # If the parent is killed, nobody else would end a hanging call.
            signal.alarm(min(math.ceil(timeout) + 5, 2**30))
            if verb == "hold":
                held.clear()
                answer = None
                release_if_over(idle_bytes)
                held["padding"] = shuffle_heap()
                held["object"] = target(*arguments)
            else:
                answer = (getattr(held["object"], target) if verb == "ask" else target)(*arguments)
        except (Exception, SystemExit) as error:
            answer = as_failure(error).with_traceback(None)
        signal.alarm(0)
        try:
            channel.send(encode(answer))
        except Failure as failure:
            channel.send(encode(failure))
