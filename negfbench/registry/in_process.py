"""Register a kernel from a script or notebook, with no package."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..model.interactions import Diagonal, Interaction, Symmetric
from ..model.validation import Array
from .loading import HOOKS, IN_PROCESS, registry
from .problem import Sigma
from .records import Kernel

Registered = TypeVar("Registered")


def register(item: Registered, *, name: str | None = None, kinds: Sequence[str] | str = ("general",)) -> Registered:
    """Make a plain function, or a Kernel, Propagator or Case record, available in this process.

    The function is called as `item(v, G, Gbar)` for one pair of matrices. For the kinds "diagonal" and
    "symmetric", the first argument is U or V. Registering a name again replaces it.
    """
    for role, (_, record_type) in HOOKS.items():
        if isinstance(item, record_type):
            registry().add(role, item, IN_PROCESS)
            return item
    if not callable(item):
        raise InputError(f"register takes a function or a plugin record, got {type(item).__name__}")
    kernel = Kernel(
        name=name or str(getattr(item, "__name__", "")),
        factory=partial(_pairwise, item),
        kinds=(kinds,) if isinstance(kinds, str) else tuple(kinds),
    )
    registry().add("kernel", kernel, IN_PROCESS)
    return item


def _pairwise(function: Callable[..., Any], interaction: Interaction) -> Sigma:
    array: Array
    if isinstance(interaction, Diagonal):
        array = interaction.U
    else:
        array = interaction.V if isinstance(interaction, Symmetric) else interaction.dense()
    return lambda G, Gbar: np.array([np.array(function(array, *pair)) for pair in zip(G, Gbar, strict=True)])
