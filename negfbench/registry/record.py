"""What all records have in common, and the one by which users declare an operation of their own. Neither is physics."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..arguments import positive_number, whole_numbers
from ..errors import InputError

EXACT_TOLERANCE = 1e-12
DEFAULT_BENCHMARK = "self-energy"


@dataclass(frozen=True, kw_only=True)
class Record:
    """The base of all plugin records. Fields are keyword-only, so that new ones can arrive without a break."""

    name: str
    summary: str = ""
    _verbatim: bool = field(default=False, repr=False, compare=False)
    """Whether the name is what a user wrote to choose it, such as a path with options, and may hold any character."""

    _noun: ClassVar[str]

    @property
    def _role(self) -> str:
        """The role, within which names are unique."""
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


@dataclass(frozen=True, kw_only=True)
class Benchmark(Record):
    """What is computed, and what counts as right. A kernel is one way to compute it.

    - `name` has letters, digits, - and _, and `summary` is a line for listings.
    - `inputs(size, rng)` gives the tuple of arguments that each call gets. `rng` is a seeded NumPy generator.
    - `fixed(size, rng)`, if there is one, gives the arguments that a kernel's factory sees once, outside the clock.
    - `reference(*fixed, *inputs)` is the slow and trusted version. It returns an array or a tuple of arrays.
    - `sizes` are those that are checked, and timed unless others are asked for.
    - `tolerance` bounds the largest error of each output, relative to its largest entry. Integers and booleans must
      be equal.
    - `error(result, expected)`, if there is one, gives the number that is held against `tolerance` in place of that.
    - `flops(size)`, if there is one, gives the fewest real floating-point operations that are known for one call.

    For example::

        def inputs(size, rng):
            return rng.normal(size=(size, size)), rng.normal(size=size)

        nb.register(nb.Benchmark(name="product", inputs=inputs, reference=np.dot, sizes=(64, 256)))
        nb.register(np.matmul, benchmark="product")
        results = nb.measure(benchmark="product")
    """

    inputs: Callable[[int, np.random.Generator], Any]
    reference: Callable[..., Any]
    sizes: Sequence[int]
    fixed: Callable[[int, np.random.Generator], Any] | None = None
    tolerance: float = EXACT_TOLERANCE
    flops: Callable[[int], float] | None = None
    error: Callable[[Any, Any], float] | None = None

    _noun = "benchmark"

    def __post_init__(self) -> None:
        require_benchmark_name(self.name)
        self._validate(
            "inputs", "reference", *(name for name in ("fixed", "flops", "error") if getattr(self, name) is not None)
        )
        object.__setattr__(self, "sizes", tuple(whole_numbers(f"a size of {self.name}", self.sizes)))
        if not self.sizes:
            raise InputError(f"the benchmark {self.name!r} needs at least one size")
        if positive_number("tolerance", self.tolerance) >= 1:
            raise InputError(f"the tolerance of {self.name!r} is relative, and must be below 1")


def require_benchmark_name(name: object) -> None:
    """Refuse a name that could not be part of a C function's name, or of an asv series."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
        raise InputError(f"a benchmark's name may have only letters, digits, - and _, got {name!r}")
