"""What all the records that hooks return have in common."""

from dataclasses import dataclass, field
from typing import ClassVar

from ..errors import InputError

EXACT_TOLERANCE = 1e-12
DEFAULT_BENCHMARK = "self-energy"


@dataclass(frozen=True, kw_only=True)
class Record:
    """Fields are keyword-only, so that new ones can arrive without a break."""

    name: str
    summary: str = ""
    _verbatim: bool = field(default=False, repr=False, compare=False)
    """Whether the name is what a user wrote to choose it, such as a path with options, and may hold any character."""

    _noun: ClassVar[str]

    @property
    def _role(self) -> str:
        """Names are unique within a role."""
        return self._noun

    def _validate(self, *functions: str) -> None:
        # Names travel in comma-separated options.
        is_plain = isinstance(self.name, str) and self.name.split() == [self.name] and "," not in self.name
        if not (is_plain or self._verbatim):
            raise InputError(f"a name must be text without spaces or commas, got {self.name!r}")
        for function in functions:
            if not callable(getattr(self, function)):
                raise InputError(f"{function} of {self.name!r} must be a function")


def kernel_role(benchmark: str) -> str:
    return "kernel" if benchmark == DEFAULT_BENCHMARK else f"kernel of {benchmark}"
