"""A kernel that works in the arrays of another library, on one of its devices."""

import inspect
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from ..errors import WrongKernel
from ..host.devices import Device, each_leaf, find_device

TRANSFER_TRIES, TRANSFER_SECONDS = 10, 0.05


def device_of(kernel: Any) -> Device:
    """Return the device that the options of a kernel with `arrays` name. Raise NoDevice if it is missing."""
    return find_device(kernel.arrays, str(kernel.options["device"]))


def device_keyword(function: Callable[..., Any], device: Device, may_be_any: bool = False) -> dict[str, Any]:
    """Return the keyword `device` if the function names it, or else if it `may_be_any` of its further keywords.

    Our own factories for plain functions move arrays themselves, and so take the whole `_device`.
    """
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    if "_device" in parameters:
        return {"_device": device}
    takes_any = may_be_any and any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {"device": device.handle} if takes_any or "device" in parameters else {}


class OnDevice:
    """What a kernel's factory has made. A call takes and returns NumPy's arrays, and `run` those of the device.

    If the made function has an attribute `arrange`, that turns the inputs into its arguments, off the clock.
    """

    def __init__(self, kernel: Any, factory: Callable[..., Any], fixed: Sequence[Any]) -> None:
        self.device = device_of(kernel)
        self.device.release()
        options = {name: value for name, value in kernel.options.items() if name != "device"}
        with self.device.selected(as_default=True):
            self.function = factory(*fixed, **options, **device_keyword(factory, self.device, may_be_any=True))
        if not callable(self.function):
            raise WrongKernel(f"its factory returns a {type(self.function).__name__}, not the function of the inputs")
        # What the factory has set going belongs to the set-up.
        self.device.call(lambda: None)
        self.note = getattr(self.function, "note", "")
        self.arrange: Callable[..., Sequence[Any]] = getattr(self.function, "arrange", lambda *inputs: inputs)

    def __call__(self, *inputs: Any) -> Any:
        return self.device.fetch(self.run(*self.put(inputs)))

    def put(self, inputs: Sequence[Any]) -> Sequence[Any]:
        moved: Sequence[Any] = self.device.put(self.arrange(*inputs))
        return moved

    def run(self, *moved: Any) -> Any:
        return self.device.call(self.function, *moved)

    def overwrites_its_result(self, inputs: Sequence[Any], others: Sequence[Any]) -> bool:
        """Tell whether a second call changes the result of a first, which no copy in NumPy would show."""
        arrays: list[Any] = []
        each_leaf(arrays.append, self.run(*self.put(inputs)))
        arrays = list(filter(self.device.owns, arrays))
        before = deepcopy(self.device.fetch(arrays))
        self.run(*self.put(others))
        return not all(map(partial(np.array_equal, equal_nan=True), self.device.fetch(arrays), before))

    def transfer_seconds(self, inputs: Sequence[Any], result: Any) -> float:
        """Return the least time that it takes to copy these inputs to the device, and such a result back."""
        result, times = self.device.fetch(result), list[float]()
        while len(times) < TRANSFER_TRIES and sum(times[1:]) < TRANSFER_SECONDS:
            # A new copy each time, since a library may remember what it has fetched.
            there, start = self.device.put(result), time.perf_counter()
            self.put(inputs)
            self.device.fetch(there)
            times.append(time.perf_counter() - start)
        return min(times)
