"""numba compilation with the settings that kernels need."""

from collections.abc import Callable
from typing import Any


def jit(*signatures: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a `numba.njit` decorator that releases the GIL, and caches on disk wherever some folder is writable.

    Unlike numba's own cache, this one notices a change in the function's file and in all that this imports in turn.

    With `signatures`, the function is compiled at once, for those types alone. `options` are those of numba, and
    `cache=False` keeps nothing on disk.

    >>> from negfbench.toolkit import jit
    >>> @jit(cache=False)
    ... def square(x):
    ...     return x * x
    >>> square(3.0)
    9.0
    """
    import numba
    from numba.core.typeinfer import register_dispatcher

    from .code_cache import attach_cache

    settings = {"nogil": True, "error_model": "numpy", **options}
    cached = settings.pop("cache", True)

    def compile_function(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**settings)(function)
        if numba.config.DISABLE_JIT:
            return dispatcher
        if cached:
            attach_cache(dispatcher)
        if signatures and signatures[0] is not None:
            # The cache has to be in place first, so this is not left to `njit`.
            with register_dispatcher(dispatcher):
                for signature in signatures[0] if isinstance(signatures[0], list) else signatures:
                    dispatcher.compile(signature)
                dispatcher.disable_compile()
        return dispatcher

    return compile_function
