"""The one rule for all that writes a user's files, in commands and functions alike.

Each file is claimed first. A result is replaced only by force, and so is any file that negfbench did not write.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TypeVar

from ..errors import InputError
from .files import FileLocks, require_writable, user_path
from .ranks import Team

OVERWRITE = "overwrite it (--force, or force=True in Python)"

Recogniser = Callable[[Path], bool]
"""A test of whether a file is a plot, table or page that negfbench derived from a result."""
Value = TypeVar("Value")

FIGURE_MARK = "Drawn by negfbench"
REPORT_MARK, MARKDOWN_MARK = "<title>negfbench report</title>", "# negfbench report\n\n<!-- Written by negfbench -->"
OF_SEVERAL_KICKS = (b"omega,absorption,absorption <", b"omega,absorption <", b'omega,"absorption <')
LARGEST_FIGURE_BYTES = 2**26

Place = Callable[[Path, Recogniser], Path]
"""A function that says where to write, given the wanted file and the test for an earlier one of its kind."""


class Outputs(FileLocks):
    """The files of one job. Rank 0 holds the claims, and all ranks get its answers."""

    def __init__(
        self, inputs: Sequence[Path | None] = (), team: Team | None = None, *, force: bool = False, resume: bool = False
    ) -> None:
        super().__init__()
        if resume and force:
            raise InputError("resume goes on with a file, and force replaces it; give only one")
        self.force, self.resume = force, resume
        self.team, self._inputs = team or Team(), [path.resolve() for path in inputs if path]
        self._has_resumed = False
        self._results: list[Path] = []

    def protect(self, path: Path) -> None:
        """Guard an input that came to light after the results were named, so that no output replaces it."""
        if path.resolve() in self._results:
            raise InputError(f"{path} is the input; choose another name")
        self._inputs.append(path.resolve())

    def result(self, path: Path | None) -> bool:
        """Claim the file of a result, if there is one, and return whether it is to be resumed."""
        return path is not None and self.decided_once(lambda: self._claim_result(path))

    def reserve(self, wanted: Sequence[tuple[Path, Recogniser]]) -> None:
        """Refuse now what could not be written later. A resumed job is never held up: `place` finds it another name."""

        def reserve_all() -> None:
            for path, is_ours in wanted:
                self._claim(path)
                if not self._may_write(path, is_ours) and not self._has_resumed:
                    raise InputError(
                        f"{path} exists, and is not an earlier output of this kind; "
                        f"{OVERWRITE}, move it away or choose another name"
                    )

        self.decided_once(reserve_all)

    def place(self, wanted: Path, is_ours: Recogniser, quietly: bool = False) -> Path:
        """Claim and return the path to write now that the work is done: `wanted`, or else the first free number."""
        for number in count(1):
            path = wanted.with_stem(f"{wanted.stem}-{number}") if number > 1 else wanted
            if self.take(path) and self._may_write(path, is_ours, forced=self.force and number == 1 and not quietly):
                break
        if path != wanted and not quietly:
            warnings.warn(f"{wanted} is not this job's and is left alone; {path} is written instead", stacklevel=1)
        return path

    def decided_once(self, decide: Callable[[], Value]) -> Value:
        """Call `decide` on rank 0 only, and give its answer or its InputError to all ranks."""
        outcome: Value | InputError | None = None
        if self.team.rank == 0:
            try:
                outcome = decide()
            except InputError as error:
                outcome = error
        agreed: Value | InputError = self.team.everyone(outcome)[0]
        if isinstance(agreed, InputError):
            raise agreed
        return agreed

    def _claim(self, path: Path) -> None:
        require_writable(path)
        if path.resolve() in self._inputs:
            raise InputError(f"{path} is the input; choose another name")
        if not self.take(path):
            raise InputError(f"another job is writing {path}; wait for it to end, or choose another name")

    def _claim_result(self, path: Path, is_resumable: bool = True) -> bool:
        self._claim(path)
        self._results.append(path.resolve())
        if _is_vacant(path) or self.force:
            return False
        if not self.resume:
            going_on = "go on with it (--resume), " if is_resumable else ""
            raise InputError(f"{path} exists; {going_on}{OVERWRITE} or choose another name")
        self._has_resumed = True
        return True

    def _may_write(self, path: Path, is_ours: Recogniser, forced: bool | None = None) -> bool:
        if _is_vacant(path):
            return True
        if not path.is_file() or path.resolve() in self._inputs:
            return False
        return (self.force if forced is None else forced) or is_ours(path)


@contextmanager
def saving(path: str | PathLike[str], force: bool, is_same: Recogniser | None = None) -> Iterator[Path]:
    """Claim the one file that a `save` method writes, and yield its path.

    `is_same` is for what all ranks of a job may save. Each swaps in the same whole file, so none needs a claim.
    """
    require_writable(target := user_path(path))
    with Outputs(force=force) as outputs:
        if not (is_same and outputs._may_write(target, is_same)):
            outputs._claim_result(target, is_resumable=False)
        yield target


def _is_vacant(path: Path) -> bool:
    """Tell whether there is nothing to lose at the path: no file, or an empty one as from mktemp."""
    return not path.exists() or (path.is_file() and not path.stat().st_size)


def as_named(path: Path, _: Recogniser) -> Path:
    return path


def head(path: Path, count: int = 1000) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


def is_report(path: Path) -> bool:
    return REPORT_MARK.encode() in head(path) or head(path).startswith(MARKDOWN_MARK.encode())


def is_figure(path: Path) -> bool:
    return FIGURE_MARK.encode() in head(path, LARGEST_FIGURE_BYTES)


def is_timing_table(path: Path) -> bool:
    columns = set(head(path, 2000).partition(b"\r\n")[0].split(b","))
    return {b"status", b"seconds", b"seconds_low", b"seconds_high"} <= columns


def is_run_table(path: Path) -> bool:
    return head(path).startswith(b"time,energy,correlation_energy,particle_number,")


def is_spectrum_table(path: Path) -> bool:
    return head(path).startswith((b"omega,absorption\r\n", b"omega,spectral_function\r\n", *OF_SEVERAL_KICKS))


def is_line_table(path: Path) -> bool:
    return head(path).startswith(b"kind,energy,strength,energy_error,")
