"""A sweep over kernels, interactions, sizes and batch lengths."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..model.validation import positive_number, whole_number
from ..registry.loading import registry
from ..running.files import require_writable
from ..running.provenance import commit, versions
from ..running.sigma import second_born_kernels
from ..toolkit.threads import usable_cores
from .contest import Entrant, contest
from .machine import describe_machine, measure_limits
from .plan import Interactions, plan
from .results import Results, load_results
from .worker import START_SECONDS, Worker, default_memory_limit

DEFAULT_SWEEP_BUDGET = 0.25
CHOSEN_SIZES_BUDGET = 5.0
DEFAULT_TIMEOUT = 60.0


def measure(
    kernels: Sequence[str] | None = None,
    interactions: Interactions | None = None,
    sizes: Sequence[int] | None = None,
    *,
    batches: Sequence[int] | None = None,
    threads: int = 1,
    seed: int = 0,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Time kernels side by side, each in its own process, and verify every timed result.

    `interactions` are names of seeded families, your own interactions, or a mapping from label to your own.
    A kernel drops out where one call would take well over `budget` seconds, and is stopped after `timeout`.
    With `out`, results are saved as they come, and `resume` goes on with that file.
    """
    chosen = second_born_kernels([kernels] if isinstance(kernels, str) else kernels)
    if not chosen:
        raise InputError("there is no kernel to measure")
    tasks = plan(interactions, sizes, batches)
    if budget is None:
        budget = CHOSEN_SIZES_BUDGET if sizes or any(task.own for task in tasks) else DEFAULT_SWEEP_BUDGET
    budget = positive_number("budget", budget)
    timeout = max(DEFAULT_TIMEOUT, 12 * budget) if timeout is None else positive_number("timeout", timeout)
    memory_limit = default_memory_limit()
    if memory_limit_gib is not None:
        memory_limit = 2**30 * positive_number("the memory limit", memory_limit_gib)
    settings: dict[str, Any] = {
        "kernels": [kernel.name for kernel in chosen],
        "interactions": list(dict.fromkeys(task.label for task in tasks)),
        "sizes": sizes and sorted({task.size for task in tasks}),
        "batches": batches and sorted({task.batch for task in tasks}),
        "seed": whole_number("seed", seed, least=0),
        "budget": budget,
    }
    results = open_results(settings, threads, out, resume)
    with ExitStack() as stack:
        # Our own BLAS threads would compete with the workers for the cores.
        stack.enter_context(threadpool_limits(1))
        referee = stack.enter_context(Worker(threads, START_SECONDS, float("inf")))
        entrants = [Entrant(kernel, stack.enter_context(Worker(threads, timeout, memory_limit))) for kernel in chosen]
        for done, task in enumerate(tasks):
            if progress:
                progress(done, len(tasks))
            earlier = results.groups().get(task.group, [])
            if {cell.kernel for cell in earlier} >= set(settings["kernels"]):
                continue
            cells = contest(entrants, referee, task, seed, budget, results.limits)
            kept = [c for c in results.cells if c not in earlier or c.kernel not in settings["kernels"]]
            results.cells = kept + cells
            if out is not None:
                results.save(out)
    return results


def open_results(settings: dict[str, Any], threads: int, out: str | PathLike[str] | None, resume: bool) -> Results:
    """New results for this machine, or those of the sweep that is being resumed."""
    if whole_number("threads", threads) > usable_cores():
        raise InputError(f"threads = {threads} is more than the {usable_cores()} cores available here")
    settings = {**settings, "threads": int(threads)}
    machine = describe_machine()
    if out is not None:
        require_writable(Path(out))
    if resume:
        if out is None:
            raise InputError("to resume, name the results file with --out")
        results = load_results(out)
        now = {**machine, **settings, **versions()}
        then = {**results.machine, **results.settings, **results.software}
        for key in ("threads", "seed", "cpu", "blas", "negfbench", "numpy"):
            if then.get(key) != now.get(key):
                raise InputError(f"cannot resume {out}: it has {key} = {then.get(key)}, not {now.get(key)}")
        results.settings.update(settings)
        return results
    with Worker(threads, START_SECONDS, float("inf")) as worker:
        limits = worker.call(measure_limits)
    plugins = {f"{role} {name}": origin for (role, name), origin in registry().origins.items() if role != "case"}
    load_errors = [str(error) for error in registry().errors]
    return Results(
        settings=settings,
        machine=machine,
        software={**versions(), "commit": commit(), "plugins": plugins, "load_errors": load_errors},
        limits=limits,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
    )
