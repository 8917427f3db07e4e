"""Register a kernel from a script or notebook, with no package."""

from collections.abc import Callable
from dataclasses import fields as declared_fields
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..model.interactions import Diagonal, Interaction, Symmetric
from ..model.validation import Array
from .loading import HOOKS, IN_PROCESS, registry
from .problem import Sigma
from .records import Kernel


def register(item: Any = None, **fields: Any) -> Any:
    """Make a plain function, or a Kernel, Propagator or Case record, available in this process, and return it.

    The function is called as `item(v, G, Gbar)` for one pair of matrices. For the kinds "diagonal" and "symmetric",
    the first argument is U or V. `fields` are those of `Kernel`; `name` defaults to the function's, and `kinds` to
    "general". With no item, this is a decorator. Registering a name again replaces it. For example:

        @nb.register(tolerance=1e-6)
        def single(v, G, Gbar): ...
    """
    fields = {name: value for name, value in fields.items() if value is not None}
    role, kind = next(((role, kind) for role, (_, kind) in HOOKS.items() if isinstance(item, kind)), ("kernel", Kernel))
    for name in fields:
        if name not in (known := [each.name for each in declared_fields(kind)]):
            raise unknown_name("argument of register", name, known)
    if isinstance(item, kind):
        registry().add(role, replace(item, **fields) if fields else item, IN_PROCESS)  # type: ignore[type-var]
    elif item is None:
        return (
            register(Kernel(name=fields.pop("name", ""), **fields))
            if "factory" in fields
            else partial(register, **fields)
        )
    elif callable(item) and "factory" not in fields:
        registry().add(role, kernel_of_function(item, **fields), IN_PROCESS)
    else:
        raise InputError(f"register takes a function, a factory or a plugin record, got {type(item).__name__}")
    return item


def kernel_of_function(function: Callable[..., Any], **fields: Any) -> Kernel:
    usual: dict[str, Any] = {"name": str(getattr(function, "__name__", "")), "kinds": ("general",)}
    return Kernel(factory=partial(_pairwise, function), **usual | fields)


def _pairwise(function: Callable[..., Any], interaction: Interaction, **options: Any) -> Sigma:
    array: Array
    if isinstance(interaction, Diagonal):
        array = interaction.U
    else:
        array = interaction.V if isinstance(interaction, Symmetric) else interaction.dense()
    return lambda G, Gbar: np.array([np.array(function(array, *pair, **options)) for pair in zip(G, Gbar, strict=True)])
