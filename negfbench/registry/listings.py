"""What is installed."""

from collections.abc import Mapping

from ..errors import InputError
from .loading import registry
from .record import DEFAULT_BENCHMARK, Record, kernel_role
from .records import Case, Kernel, Propagator


def benchmarks() -> Mapping[str, Record]:
    """The installed benchmarks, by name. Beside the `Benchmark` records, these are negfbench's own kinds of work.

    >>> "fock" in nb.benchmarks()
    True
    """
    return registry().of("benchmark")


def kernels(benchmark: str = DEFAULT_BENCHMARK) -> Mapping[str, Kernel]:
    """The installed kernels of the self-energy, or of another benchmark, by name.

    >>> "gemm" in nb.kernels(), "packed" in nb.kernels(benchmark="fock")
    (True, True)
    """
    if not isinstance(benchmark, str):
        raise InputError(f"a benchmark is named by a text, got {type(benchmark).__name__}")
    if not registry().records.get(kernel_role(benchmark)):
        registry().find("benchmark", benchmark)
    return registry().of(kernel_role(benchmark))


def propagators() -> Mapping[str, Propagator]:
    """The installed propagators, by name.

    >>> nb.propagators()["pairs"].diagrams
    ('dsl', 'second-born')
    """
    return registry().of("propagator")


def cases() -> Mapping[str, Case]:
    """The installed cases, by name.

    >>> setup = nb.cases()["hubbard"].build(4)
    >>> setup.system.size, setup.rho0.shape
    (4, (4, 4))
    """
    return registry().of("case")
