"""Recognise the files that negfbench wrote, which alone it may replace unasked."""

from collections.abc import Callable
from pathlib import Path

from ..host.outputs import Recogniser

FIGURE_MARK = "Drawn by negfbench"
REPORT_MARK = "<title>negfbench report</title>"
OF_SEVERAL_KICKS = (b"omega,absorption,absorption <", b"omega,absorption <", b'omega,"absorption <')
LARGEST_FIGURE_BYTES = 2**26

Place = Callable[[Path, Recogniser], Path]
"""Given the file that is wanted and the test for an earlier one of its kind, says where to write."""


def as_named(path: Path, _: Recogniser) -> Path:
    return path


def head(path: Path, count: int = 1000) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError:
        return b""


def is_report(path: Path) -> bool:
    return REPORT_MARK.encode() in head(path)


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
