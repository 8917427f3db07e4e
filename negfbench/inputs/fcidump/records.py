"""The records `x i j k l` of a FCIDUMP file."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...errors import InputError
from ...model.validation import Array

# Fortran drops the letter from a three-digit exponent: 0.1-100.
NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[EDQ]([+-]?[0-9]+)|([+-][0-9]{3}))?", re.I)
INDEX = re.compile(r"[+-]?[0-9]{1,9}")
WRAPPED_VALUE = re.compile(r",[^\S\n]*\n([^(),!#\n]*\)[^\n]*)")
PLAIN = str.maketrans({",": " ", "(": " ", ")": " ", "D": "E", "d": "E", "!": "#"})


def fortran_number(text: str) -> float | None:
    match = NUMBER.fullmatch(text)
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def _continues(record: list[str], fields: list[str]) -> bool:
    if len(fields) > 4 or len(record) + len(fields) > 6 or not all(map(INDEX.fullmatch, fields)):
        return False
    return len(record) < 5 or not all(map(INDEX.fullmatch, record[-4:]))


class Records:
    """Values and indices as listed. Line numbers are worked out only when a message needs one."""

    def __init__(self, text: str, start: int) -> None:
        self._first_line = text.count("\n", 0, start) + 1
        self._original = text
        body = text[start:]
        # The line break moves behind the value, so that lines keep their numbers.
        self._body = (WRAPPED_VALUE.sub(r", \1\n", body) if "(" in body else body).translate(PLAIN)
        self.values, self.indices = self._read_quickly() or self._read_line_by_line()

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Each record's first line and its fields. Fortran's list-directed output wraps a long record."""
        first, record = 0, list[str]()
        for number, line in enumerate(io.StringIO(self._body), self._first_line):
            if not (fields := line.partition("#")[0].split()):
                continue
            if record and _continues(record, fields):
                record += fields
                continue
            if record:
                yield first, record
            first, record = number, fields
        if record:
            yield first, record

    def line(self, record: int) -> int:
        return next(islice(self._lines(), record, None))[0]

    def fault(self, record: int, cause: str) -> InputError:
        return InputError(f"line {self.line(record)}: {cause}")

    def _read_quickly(self) -> tuple[Array, Array] | None:
        """NumPy's parser takes a file whose records are all alike. It is not asked to explain any other."""
        _, fields = next(self._lines(), (0, []))
        if len(fields) not in (5, 6):
            return None
        layout = [("value", float, (len(fields) - 4,)), ("indices", np.int64, (4,))]
        try:
            with warnings.catch_warnings(action="error"):
                table = np.loadtxt(io.StringIO(self._body), dtype=layout, ndmin=1)
        except (ValueError, OverflowError, Warning):
            return None
        values = np.ascontiguousarray(table["value"])
        if not np.isfinite(values).all():
            return None
        return (values.view(complex) if len(fields) == 6 else values)[:, 0], table["indices"]

    def _read_line_by_line(self) -> tuple[Array, Array]:
        values, indices = [], []
        for number, fields in self._lines():
            parts = [part for field in fields[:-4] if (part := fortran_number(field)) is not None]
            if len(fields) != len(parts) + 4 or len(parts) not in (1, 2) or not all(map(INDEX.fullmatch, fields[-4:])):
                raise self._malformed(number)
            values.append(complex(*parts))
            indices.append([int(field) for field in fields[-4:]])
        if not values:
            raise InputError("there are no integrals after the header; is the file truncated?")
        return np.array(values), np.array(indices)

    def _malformed(self, number: int) -> InputError:
        line, *rest = self._original.split("\n", number)[number - 1 :]
        hint = "" if "".join(rest).strip() else "; is the file truncated?"
        return InputError(f"line {number}: expected a finite number and four indices, got {line.strip()[:80]!r}{hint}")
