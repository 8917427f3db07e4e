"""How much memory the job has."""

import psutil

from ..errors import InputError


def require_memory(needed_bytes: float, what: str, mend: str) -> None:
    """Refuse work that cannot fit, before anything is allocated."""
    available = psutil.virtual_memory().available
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {needed_bytes / 2**30:.3g} GiB of memory, "
            f"but {available / 2**30:.3g} GiB is free; {mend}"
        )
