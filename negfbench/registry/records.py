"""The records of kernels, propagators and cases."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..arguments import positive_number
from ..errors import InputError, unknown_name
from ..host.devices import FIRST_ACCELERATOR, library_name
from ..model.formulas import SECOND_BORN
from ..model.interactions import KINDS
from ..model.state import State
from .problem import Preparation, Problem, Setup, Steps
from .record import DEFAULT_BENCHMARK, EXACT_TOLERANCE, Benchmark, Record, kernel_role, require_benchmark_name

AUTO = "auto"
DEFAULT_EQUATIONS = "gkba"
TWO_TIME_EQUATIONS = "kbe"


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else (*given,)


@dataclass(frozen=True, kw_only=True)
class Kernel(Record):
    """One way to compute the self-energy, or another `benchmark`.

    - `name`: One word, by which users choose it.
    - `summary`: A line for listings.
    - `factory`: Interaction in, `sigma(G, Gbar)` out. For another benchmark, its `fixed` arguments in, and the function
      of its `inputs` out. It may raise `Unsupported`.
    - `benchmark`: The name of what it computes. Each benchmark has its own names for kernels.
    - `kinds`: The interaction kinds that the factory takes.
    - `flops`: Real floating-point operations: for one Σ from the interaction, or else for one call from the size.
    - `tolerance`: The relative error that the kernel promises. An approximate kernel states a larger one.
    - `options`: Its settings with their defaults. The factory gets them as keywords, and users write `name:key=value`.
    - `tolerance_at`: Gives `tolerance` from the options as keywords, and raises InputError for bad ones.
    - `settings`: Options that are worth trying, for `name:all` and for `auto:error=...`.
    - `stochastic`: Whether it is a random estimate, which is judged by statistics. It needs the options `samples` and
      `seed`.
    - `provenance`: How it was built, such as compiler and flags. It is stored with results.
    - `arrays`: The library in whose arrays it takes and returns its arguments: "torch", "jax", "cupy", or another
      module that follows the array API standard. It then has the option `device`, and a factory that takes that
      keyword gets the library's own object for it.
    """

    factory: Callable[..., Callable[..., Any]]
    benchmark: str = DEFAULT_BENCHMARK
    kinds: tuple[str, ...] = KINDS
    flops: Callable[[Any], float] | None = None
    tolerance: float = EXACT_TOLERANCE
    options: Mapping[str, Any] = field(default_factory=dict)
    tolerance_at: Callable[..., float] | None = None
    settings: Sequence[Mapping[str, Any]] = ()
    stochastic: bool = False
    provenance: Callable[[], Mapping[str, str]] | None = None
    arrays: str | None = None

    _noun = "kernel"

    def __post_init__(self) -> None:
        self._validate("factory")
        if isinstance(self.benchmark, Benchmark):
            object.__setattr__(self, "benchmark", self.benchmark.name)
        require_benchmark_name(self.benchmark)
        if self.name == AUTO:
            raise InputError("the kernel name 'auto' is reserved")
        object.__setattr__(self, "kinds", _names(self.kinds))
        for kind in self.kinds:
            if kind not in KINDS:
                raise unknown_name("interaction kind", kind, KINDS)
        if self.stochastic and not {"samples", "seed"} <= self.options.keys():
            raise InputError(f"the stochastic kernel {self.name!r} must have the options samples and seed")
        own = dict(self.options)
        if self.arrays is not None:
            object.__setattr__(self, "arrays", library_name(self.arrays))
            object.__setattr__(self, "options", {**self.options, "device": str(own.pop("device", FIRST_ACCELERATOR))})
        if self.tolerance_at or self.stochastic:
            object.__setattr__(self, "tolerance", self.tolerance_at(**own) if self.tolerance_at else math.inf)
        if not (self.stochastic and self.tolerance == math.inf):
            positive_number("tolerance", self.tolerance)

    @property
    def _role(self) -> str:
        return kernel_role(self.benchmark)

    @property
    def approximate(self) -> bool:
        """Whether its `tolerance` allows more than rounding, so that it is ranked apart from the exact kernels."""
        return self.tolerance > EXACT_TOLERANCE


@dataclass(frozen=True, kw_only=True)
class Propagator(Record):
    """One way to advance ρ in time.

    - `name`: One word, by which users choose it.
    - `summary`: A line for listings.
    - `evolve`: A `Problem` in, and an iterator of `Steps` out, for the points after t = 0.
    - `equations`: The equations that are solved. Propagators that claim the same ones must agree.
    - `takes_kernel`: Whether it calls `problem.sigma`.
    - `order`: Order of convergence in dt; None if the propagator chooses its own steps.
    - `options`: The propagator's own settings, with their defaults.
    - `validate`: Raises InputError, with the reason, for a problem that the propagator cannot solve.
    - `per_momentum`: Tells whether it will solve a problem with `cells` for each k, with no kernel. The run then says
      so, and keeps ρ at fewer steps by default. It is asked before `validate`. If it says no for a resumed run,
      it is handed the checkpoint that it wrote for each k.
    - `parallel`: Whether the ranks of `Problem.team` can share a run.
    - `memory`: Bytes needed on each rank beyond the output. A run that cannot fit is refused before it starts.
    - `cost`: Rough seconds for a run on one core of 15 GFLOP/s. A job that names no propagator chooses among those that
      say.
    - `equilibrium`: Gives the correlated state that these equations leave at rest.
    - `equilibrium_options`: Its settings, with their defaults. `beta`, if it is among them, is the inverse temperature.
    - `validate_equilibrium`: Raises InputError for a `Preparation` that `equilibrium` would refuse. A job calls it for
      all its propagators before it prepares any state.
    - `states`: The kinds of `State` that it can start from. It is never handed another.
    - `diagrams`: The approximations that it solves, with its default first. Empty for one that makes no approximation.
    - `spin_orbitals`: Whether it takes a System of spin orbitals. It is otherwise never handed one.
    - `stands_in_for`: Other `equations`, whose natural occupations may leave [0, 1] as its own cannot. A spectrum takes
      it in their place, and the warning of a run that has left names it.
    - `truncation`: For one that may drop a part of Σ: the name of the extra that holds the largest such part as a share
      of the peak, and the mend. Above 1e-4, the run warns.
    """

    evolve: Callable[[Problem], Iterator[Steps]]
    equations: str = DEFAULT_EQUATIONS
    takes_kernel: bool = True
    order: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    validate: Callable[[Problem], None] | None = None
    per_momentum: Callable[[Problem], bool] | None = None
    parallel: bool = False
    memory: Callable[[Problem], float] | None = None
    cost: Callable[[Problem], float] | None = None
    equilibrium: Callable[[Preparation], State] | None = None
    equilibrium_options: Mapping[str, Any] = field(default_factory=dict)
    validate_equilibrium: Callable[[Preparation], object] | None = None
    states: tuple[str, ...] = ()
    diagrams: tuple[str, ...] = (SECOND_BORN,)
    spin_orbitals: bool = False
    stands_in_for: tuple[str, ...] = ()
    truncation: tuple[str, str] | None = None

    _noun = "propagator"

    def __post_init__(self) -> None:
        self._validate("evolve")
        for name in ("states", "diagrams", "stands_in_for"):
            object.__setattr__(self, name, _names(getattr(self, name)))
        for diagram in self.diagrams:
            if not isinstance(diagram, str) or not re.fullmatch(r"[\w+-]+", diagram):
                raise InputError(f"a diagram's name may have only letters, digits, + and -, got {diagram!r}")


@dataclass(frozen=True, kw_only=True)
class Case(Record):
    """A named system with its default size and time grid.

    - `name`: One word, by which users choose it.
    - `summary`: A line for listings.
    - `build`: Basis size N_b in, system and initial state out.
    - `size`: The default N_b.
    - `dt`: The default step.
    - `steps`: The default number of steps.
    - `keeps_gkba`: Whether it repeats a published run of the GKBA. A job then keeps its solver, wherever that leads.
    """

    build: Callable[[int], Setup]
    size: int
    dt: float
    steps: int
    keeps_gkba: bool = False

    _noun = "case"

    def __post_init__(self) -> None:
        self._validate("build")
