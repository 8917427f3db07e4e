"""numba compilation with the settings that kernels need."""

from collections.abc import Callable
from typing import Any


def jit(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` that releases the GIL, and caches on disk wherever some folder is writable."""
    import numba

    def compile_function(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(*signatures, cache=True, **settings)(function)
        except RuntimeError as error:
            if "cannot cache" not in str(error):
                raise
            return numba.njit(*signatures, **settings)(function)

    return compile_function
