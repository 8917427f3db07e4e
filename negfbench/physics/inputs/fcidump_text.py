"""The text of a FCIDUMP file: the Fortran namelist at its top, and its records `x i j k l`."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...errors import InputError
from ...model.validation import Array

# Fortran drops the letter from a three-digit exponent: 0.1-100.
NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[EDQ]([+-]?[0-9]+)|([+-][0-9]{3}))?", re.I)
INDEX = re.compile(r"[+-]?[0-9]{1,9}")
WRAPPED_VALUE = re.compile(r",[^\S\n]*\n([^(),!#\n]*\)[^\n]*)")
PLAIN = str.maketrans({",": " ", "(": " ", ")": " ", "D": "E", "d": "E", "!": "#"})

OPENING = re.compile(r"^[^\S\n]*[&$][^\S\n]*FCI(?:DUMP)?\b", re.I | re.M)
TOKEN = re.compile(
    r"""(?P<comment>[!\#][^\n]*)
      | (?P<end>[&$][^\S\n]*END\b | [&$/])
      | (?P<key>[A-Z]\w*) \s* (?:\([\d\s:,]*\) \s*)? =
      | (?P<value>'[^'\n]*' | "[^"\n]*" | (?:[^\s,=!\#&$/] | /(?=[A-Z_.]))+)
      | (?P<stray>=)""",
    re.I | re.X,
)
# Fortran skips the rest of the line that closes a namelist. A record there is kept all the same.
REMARK = re.compile(r"(?![^\S\n]*\(?[^\S\n]*[+-]?\.?[0-9])[^\n]*")
AS_SPIN_ORBITALS = "read the file with spin_orbitals (--spin-orbitals)"
SYNONYMS = {"NORBS": "NORB", "NELECS": "NELEC", "NEL": "NELEC"}
# No namelist is this long, so a missing terminator does not turn a whole file into values.
LONGEST_HEADER = 2**20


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
        """Yield each record's first line number and its fields. Fortran's list-directed output wraps a long record."""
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
        """Parse a file whose records are all alike with NumPy. For any other, return None and no explanation."""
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


@dataclass(frozen=True)
class Header:
    entries: dict[str, list[str]]
    lines: dict[str, int]
    end: int
    """Where the records begin in the text."""

    def fault(self, key: str, cause: str) -> InputError:
        return InputError(f"line {self.lines[key]}: {cause}")

    def _single(self, key: str) -> str:
        if len(self.entries[key]) != 1:
            raise self.fault(key, f"{key} must have one value, got {' '.join(self.entries[key][:5]) or 'none'}")
        return self.entries[key][0]

    def integer(self, key: str, default: int | None = None) -> int:
        if key not in self.entries:
            if default is None:
                raise InputError(f"the header has no {key}")
            return default
        if not re.fullmatch(r"[+-]?[0-9]{1,12}", text := self._single(key)):
            raise self.fault(key, f"{key} must be a whole number, got {text[:40]!r}")
        return int(text)

    def number(self, key: str) -> float | None:
        if key not in self.entries:
            return None
        if (value := fortran_number(self._single(key))) is None:
            raise self.fault(key, f"{key} must be a number, got {self._single(key)[:40]!r}")
        return value

    def flag(self, key: str) -> bool:
        if key not in self.entries:
            return False
        text = self._single(key).strip(".'\"").upper()
        return text[:1] == "T" if text[:1] in ("T", "F") else self.integer(key) != 0

    def has_other_than(self, key: str, plain: str) -> bool:
        """Return whether an array holds anything but `plain`, with repeat counts such as 4*0 understood."""
        return any(value.rpartition("*")[2].lstrip("+-") != plain for value in self.entries.get(key, []))


def read_header(text: str) -> Header:
    opening = OPENING.search(text, 0, LONGEST_HEADER)
    if opening is None:
        raise InputError("there is no &FCI header, so this is not a FCIDUMP file" if text.strip() else "it is empty")
    assignments: list[tuple[str, int, list[str]]] = []
    for token in TOKEN.finditer(text, opening.end(), opening.end() + LONGEST_HEADER):
        if token["end"]:
            remark = REMARK.match(text, token.end())
            return _header(assignments, remark.end() if remark else token.end())
        if token["key"]:
            key = token["key"].upper()
            assignments.append((SYNONYMS.get(key, key), _line(text, token.start()), []))
        elif token["value"] and assignments:
            assignments[-1][2].append(token["value"])
        elif not token["comment"]:
            raise InputError(
                f"line {_line(text, token.start())}: expected KEY=value in the header, got {token[0][:40]!r}"
            )
    raise InputError(
        f"line {_line(text, opening.end())}: the header never closes with &END or /; is the file truncated?"
    )


def _header(assignments: list[tuple[str, int, list[str]]], end: int) -> Header:
    header = Header({}, {}, end)
    for key, line, values in assignments:
        if key in ("NORB", "NELEC", "MS2") and header.entries.get(key, values) != values:
            raise InputError(f"line {line}: {key} is given twice, with different values")
        header.entries[key], header.lines[key] = values, line
    return header


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def counts(header: Header, spin_orbitals: bool) -> tuple[int, int, int]:
    """Return NORB, NELEC and MS2. Without `spin_orbitals`, the header must describe a spin-compensated system."""
    orbitals, electrons, spin = header.integer("NORB"), header.integer("NELEC"), header.integer("MS2", 0)
    if header.flag("TREL"):
        raise header.fault("TREL", f"relativistic integrals (TREL={header.entries['TREL'][0]}) cannot be used")
    for key in ("IUHF", "UHF"):
        if header.flag(key) and not spin_orbitals:
            raise header.fault(
                key, f"the integrals are unrestricted ({key}={header.entries[key][0]}); {AS_SPIN_ORBITALS}"
            )
    if orbitals < 1:
        raise header.fault("NORB", f"NORB must be positive, got {orbitals}")
    if not 0 <= electrons <= 2 * orbitals:
        raise header.fault("NELEC", f"NELEC={electrons} does not fit NORB={orbitals} orbitals")
    if (electrons % 2 or spin) and not spin_orbitals:
        shown = f"{'odd ' * (electrons % 2)}NELEC={electrons}, MS2={spin}"
        raise header.fault("NELEC", f"an open shell ({shown}) is not spin-compensated; {AS_SPIN_ORBITALS}")
    return orbitals, electrons, spin
