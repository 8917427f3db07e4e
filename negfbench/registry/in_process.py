"""Register a plugin from a script or notebook, with no package."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from dataclasses import fields as declared_fields
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..host.devices import Device
from ..model.interactions import Diagonal, Interaction, Symmetric
from ..model.validation import Array
from .loading import IN_PROCESS, registry
from .on_device import device_keyword
from .record import DEFAULT_BENCHMARK, Record
from .records import Kernel


def register(item: Any = None, **fields: Any) -> Any:
    """Make a function, or a Benchmark, Kernel, Propagator or Case record, available in this process, and return it.

    The function is called as `item(v, G, Gbar)` for one pair of matrices. For the kinds "diagonal" and "symmetric",
    the first argument is U or V. With `benchmark`, it is called as that benchmark's reference is.

    `fields` are those of `Kernel`; `name` defaults to the function's, and `kinds` to "general". With no item, this is
    a decorator. Registering a name again replaces it. With `arrays="torch"`, all its arrays are on PyTorch's device.

    >>> def on_site(U, G, Gbar):
    ...     return np.outer(U, U) * G * G * Gbar.T
    >>> _ = nb.register(on_site, kinds="diagonal")
    >>> nb.kernels()["on_site"].kinds
    ('diagonal',)
    """
    fields = {name: value for name, value in fields.items() if value is not None}
    kind = type(item) if isinstance(item, Record) else Kernel
    known = [each.name for each in declared_fields(kind) if not each.name.startswith("_")]
    for name in fields.keys() - known:
        raise unknown_name("argument of register", name, known)
    if isinstance(item, Record):
        registry().add(replace(item, **fields) if fields else item, IN_PROCESS)
    elif item is None and "factory" in fields:
        return register(Kernel(name=fields.pop("name", ""), **fields))
    elif item is None:
        return partial(register, **fields)
    elif callable(item) and "factory" not in fields:
        registry().add(kernel_of_function(item, **fields), IN_PROCESS)
    else:
        raise InputError(f"register takes a function, a factory or a plugin record, got {type(item).__name__}")
    return item


def kernel_of_function(function: Callable[..., Any], **fields: Any) -> Kernel:
    usual: dict[str, Any] = {"name": str(getattr(function, "__name__", ""))}
    if fields.get("benchmark", DEFAULT_BENCHMARK) != DEFAULT_BENCHMARK:
        return Kernel(factory=partial(_with_fixed, function), **usual | fields)
    usual["kinds"] = ("general",)
    return Kernel(factory=partial(_pairwise, function), **usual | fields)


def registered_as(function: object) -> list[Kernel]:
    """Return the kernels that `register` made of this function."""
    kernels = [each for records in registry().records.values() for each in records.values() if isinstance(each, Kernel)]
    made = [(kernel, kernel.factory) for kernel in kernels if isinstance(kernel.factory, partial)]
    return [
        kernel for kernel, factory in made if factory.func in (_pairwise, _with_fixed) and factory.args[0] is function
    ]


def for_any_arguments(factory: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt the factory of a function registered as another diagram's Σ, to be called as its reference is."""
    if isinstance(factory, partial) and factory.func is _pairwise:
        return partial(_with_fixed, *factory.args)
    return factory


def _with_fixed(
    function: Callable[..., Any], /, *fixed: Any, _device: Device | None = None, **options: Any
) -> Callable[..., Any]:
    if not _device:
        return partial(function, *fixed, **options)
    made = partial(function, *(moved := _device.put(fixed)), **options, **device_keyword(function, _device))
    vars(made)["moved_fixed"] = moved
    return made


def _pairwise(
    function: Callable[..., Any], interaction: Interaction, _device: Device | None = None, **options: Any
) -> Callable[..., Any]:
    array: Array
    if isinstance(interaction, Diagonal):
        array = interaction.U
    else:
        array = interaction.V if isinstance(interaction, Symmetric) else interaction.dense()
    if _device:
        return _PairByPair(_with_fixed(function, array, _device=_device, **options))
    return lambda G, Gbar: np.array([np.array(function(array, *pair, **options)) for pair in zip(G, Gbar, strict=True)])


@dataclass
class _PairByPair:
    """A plain function on a device. It gets lists of matrices, since slicing there can take longer than its work."""

    function: Callable[..., Any]

    def arrange(self, *stacks: Any) -> list[list[Any]]:
        return [[stack[index, ...] for index in range(stack.shape[0])] for stack in stacks]

    def __call__(self, G: list[Any], Gbar: list[Any]) -> list[Any]:
        return list(map(self.function, G, Gbar))
