"""One table of a case file, with typed access and errors that name the key."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...arguments import LARGEST_NUMBER, finite_number, positive_number, whole_number
from ...errors import InputError, unknown_name
from ...model.validation import Array, hermitian_matrix, square_array


class CaseTable:
    """One table of a case file. A getter that is given no default requires its key."""

    def __init__(self, name: str, table: Any, keys: Iterable[str] | None) -> None:
        if not isinstance(table, dict):
            raise InputError(f"{name} must be a table, written [{name}]")
        self.name, self.table = name, table
        for key in table if keys is not None else ():
            if key not in (keys or ()):
                raise unknown_name(f"key in [{name}]" if name else "key", key, keys or ())

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def label(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def section(self, key: str, keys: Iterable[str] | None) -> "CaseTable":
        return CaseTable(self.label(key), self.table.get(key, {}), keys)

    def sections(self, key: str, keys: Iterable[str]) -> list["CaseTable"]:
        """Return the tables of [[key]], which may occur any number of times, or of a single [key]."""
        tables = self.table.get(key, [])
        return [CaseTable(key, table, keys) for table in (tables if isinstance(tables, list) else [tables])]

    def value(self, key: str, default: Any = None) -> Any:
        if key not in self.table and default is None:
            raise InputError(f"{self.label(key)} is missing")
        return self.table.get(key, default)

    def _typed(self, key: str, default: Any, kind: type, description: str) -> Any:
        if not isinstance(value := self.value(key, default), kind):
            raise InputError(f"{self.label(key)} must be {description}, got {value!r}")
        return value

    def text(self, key: str) -> str:
        return str(self._typed(key, None, str, "text in quotes"))

    def flag(self, key: str, default: bool) -> bool:
        return bool(self._typed(key, default, bool, "true or false"))

    def number(self, key: str, default: float | None = None) -> float:
        value = self.value(key, default)
        number = finite_number(self.label(key), str(value).lower() if isinstance(value, bool) else value)
        if abs(number) > LARGEST_NUMBER:
            raise InputError(f"{self.label(key)} = {number:g} is past the limit of {LARGEST_NUMBER:g}")
        return number

    def positive(self, key: str, default: float | None = None) -> float:
        if (number := positive_number(self.label(key), self.number(key, default))) < 1 / LARGEST_NUMBER:
            raise InputError(f"{self.label(key)} = {number:g} is below the limit of {1 / LARGEST_NUMBER:g}")
        return number

    def whole(self, key: str, default: int | None = None, least: int = 1) -> int:
        value = self.value(key, default)
        return whole_number(
            self.label(key), int(value) if isinstance(value, float) and value.is_integer() else value, least
        )

    def vector(self, key: str, size: int, per_cell: int = 1) -> Array:
        """Return one number per orbital, from a list, from one for each site of a cell, or from one number for all."""
        if isinstance(values := self.value(key), list):
            if 1 < per_cell == len(values):
                return np.resize(square_array(self.label(key), values, 1), size)
            return square_array(self.label(key), values, 1, size)
        return np.full(size, self.number(key))

    def matrix(self, key: str, size: int | None) -> Array:
        """Return a matrix, from a list of rows or from a list that is the diagonal."""
        value = self._typed(key, None, list, "a list of numbers, or of rows")
        if value and not isinstance(value[0], list):
            return np.diag(square_array(self.label(key), value, 1, size))
        return hermitian_matrix(self.label(key), value, size)

    def only_one(self, keys: tuple[str, ...], required: bool) -> str | None:
        given = [key for key in keys if key in self.table]
        if len(given) > 1 or (required and not given):
            raise InputError(f"[{self.name}] takes {'exactly' if required else 'at most'} one of {', '.join(keys)}")
        return given[0] if given else None

    def forbid(self, keys: Iterable[str], reason: str) -> None:
        for key in keys:
            if key in self.table:
                raise InputError(f"{self.label(key)} does not go with {reason}")
