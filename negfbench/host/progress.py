"""A progress bar for a terminal or a notebook."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ..arguments import Progress


@contextmanager
def progress_line(label: str, quiet: bool = False) -> Iterator[Progress]:
    """Draw on standard error, with the time to go, unless that is a file or a pipe."""
    if quiet or not (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")):
        yield lambda done, total: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, leave=False, delay=0.5, bar_format="{l_bar}{bar}| {elapsed}, {remaining} to go") as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield progress
