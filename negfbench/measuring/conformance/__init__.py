"""The checks that every plugin must pass, shared by `negfbench check` and the pytest plugin."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

from ...errors import InputError, Unsupported
from ...evaluating.eligible import second_born_kernels
from ...inputs.kernel_files import find_kernel, names_a_file, split_options
from ...registry.loading import propagators, registry
from ...registry.records import Kernel, Propagator
from ...timing.entrant import Entrant
from ...timing.failure import Failure
from ...timing.worker import Worker
from .check import Check, pack, run_packed
from .for_kernels import kernel_checks
from .for_propagators import propagator_checks


@dataclass(frozen=True)
class Outcome:
    plugin: str
    check: str
    status: str
    detail: str


def checks_for(record: Kernel | Propagator) -> list[Check]:
    if isinstance(record, Kernel):
        return kernel_checks(record)
    return propagator_checks(record, list(propagators().values()))


def checks_by_name(names: Sequence[str]) -> list[Check]:
    """The checks of the named plugins or files, or of all. One that is missing gets one check, which fails."""
    installed: list[Kernel | Propagator] = [*second_born_kernels(), *propagators().values()]
    records = [r for r in installed if not names or r.name in names]
    stand_ins: dict[str, Exception] = {e.plugin: AssertionError(str(e)) for e in registry().errors}
    stand_ins |= {e.plugin: Unsupported(str(e)) for e in registry().unavailable}
    stand_ins = {name: error for name, error in stand_ins.items() if not names or name in names}
    for name in sorted(set(names) - {record.name for record in records} - stand_ins.keys()):
        try:
            if not (names_a_file(name) or split_options(name)[1]):
                raise InputError(f"no kernel or propagator {name!r} is installed; run `pip install -e .`")
            records.append(find_kernel(name))
        except InputError as error:
            stand_ins[name] = AssertionError(str(error))
    loading = [Check(name, "loading", partial(_raise, stand_ins[name])) for name in sorted(stand_ins)]
    return loading + [check for record in records for check in checks_for(record)]


def _raise(error: Exception) -> str:
    raise error


def run_isolated(record: Kernel | Propagator, timeout: float) -> Iterator[Outcome]:
    """Run a plugin's checks in a worker, so that a crash or a hang is an outcome like any other."""
    hung = False
    with Worker(timeout=timeout) as worker:
        for check in checks_for(record):
            try:
                if hung:
                    raise Failure("skipped", "an earlier check timed out")
                status, detail = "ok", worker.call(run_packed, pack(check))
            except Failure as failure:
                status, detail = failure.status, failure.detail
                hung = hung or status == "timeout"
            yield Outcome(record.name, check.name, status, detail)


def first_fault(record: Kernel | Propagator, timeout: float) -> Failure | None:
    failed = next((each for each in run_isolated(record, timeout) if each.status not in ("ok", "skipped")), None)
    return Failure(failed.status, f"{failed.check}: {failed.detail}") if failed else None


def admission(kernels: Sequence[Kernel], timeout: float) -> Callable[[Entrant], None]:
    """No single result shows a stochastic kernel to be right, so it is timed only if it passes its checks."""
    bases = {kernel.name: getattr(kernel, "base", kernel) for kernel in kernels if kernel.stochastic}
    by_name = {base.name: base for base in bases.values()}
    fault_of = cache(lambda name: first_fault(by_name[name], timeout))

    def admit(entrant: Entrant) -> None:
        if entrant.plugin.name in bases and (fault := fault_of(bases[entrant.plugin.name].name)):
            raise fault

    return admit
