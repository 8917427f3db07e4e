"""The Fortran namelist at the top of a FCIDUMP file."""

import re
from dataclasses import dataclass

from ...errors import InputError
from .records import fortran_number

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
        """Whether an array holds anything but `plain`, with repeat counts such as 4*0 understood."""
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
    """NORB, NELEC and MS2. Without `spin_orbitals`, the header must describe a spin-compensated system."""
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
