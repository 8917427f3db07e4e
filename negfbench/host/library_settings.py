"""The settings of a script or notebook that change what its kernels compute, and so must reach their workers."""

import sys
from importlib import import_module
from typing import Any

JAX_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_platforms", "jax_numpy_dtype_promotion")


def jax_environment() -> dict[str, str]:
    """JAX reads these variables as it is imported, so a worker that does not use it pays nothing."""
    values = getattr(getattr(sys.modules.get("jax"), "config", None), "values", {})
    return {
        name.upper(): str(getattr(value, "value", value))
        for name in JAX_SETTINGS
        if (value := values.get(name)) is not None
    }


def changed_precisions() -> dict[str, Any]:
    """Return the default precision of each loaded library in which it is not the usual one."""
    found: dict[str, Any] = {}
    if (torch := sys.modules.get("torch")) and (name := str(torch.get_default_dtype())) != "torch.float32":
        found["torch"] = name.removeprefix("torch.")
    if (mpmath := sys.modules.get("mpmath")) and mpmath.mp.prec != 53:
        found["mpmath"] = mpmath.mp.prec
    return found


def set_precisions(precisions: dict[str, Any]) -> None:
    if "torch" in precisions:
        torch = import_module("torch")
        torch.set_default_dtype(getattr(torch, precisions["torch"]))
    if "mpmath" in precisions:
        import_module("mpmath").mp.prec = precisions["mpmath"]
