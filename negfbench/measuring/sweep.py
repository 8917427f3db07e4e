"""A sweep over kernels and propagators: planned, dealt out to ranks, and saved as it goes."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..model.validation import positive_number, whole_number
from ..registry.loading import registry
from ..registry.team import Team
from ..running.cores import cores_per_rank, ranks_on_node
from ..running.files import require_writable
from ..running.provenance import commit, versions
from ..running.self_energy import DEFAULT_KERNEL
from ..running.sigma import second_born_kernels
from .cells import Timed
from .contest import Entrant, contest
from .machine import describe_machine, measure_limits
from .plan import Interactions, plan
from .propagator_sweep import DEFAULT_SIZES, DEFAULT_STEPS, STUDIES, PropagatorSweep, chosen_propagators
from .results import Results, load_results
from .worker import START_SECONDS, Worker, default_memory_limit

DEFAULT_SWEEP_BUDGET = 0.25
CHOSEN_SIZES_BUDGET = 5.0
# A whole run may take this many times the budget of a kernel's call.
RUN_BUDGET_FACTOR = 6
DEFAULT_TIMEOUT = 60.0


def measure(
    kernels: Sequence[str] | None = None,
    interactions: Interactions | None = None,
    sizes: Sequence[int] | None = None,
    *,
    batches: Sequence[int] | None = None,
    propagators: Sequence[str] | None = None,
    case: str = "hubbard",
    steps: Sequence[int] | None = None,
    threads: int = 1,
    seed: int = 0,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Time kernels side by side, each in its own process, and verify every timed result.

    `interactions` are names of seeded families, your own interactions, or a mapping from label to your own.
    `propagators` (names, or ["all"]) are timed on `case` against `steps`, `sizes` and precision; kernels are then
    timed only if `kernels` or `interactions` is given too. A kernel drops out where one call would take well over
    `budget` seconds, and is stopped after `timeout`. With `out`, results are saved as they come, and `resume` goes
    on with that file. The ranks of an mpi4py communicator `comm` share the sweep, and each gets all results.
    """
    team = Team(comm)
    with_kernels = not propagators or kernels is not None or interactions is not None
    chosen = second_born_kernels(_listed(kernels)) if with_kernels else []
    if with_kernels and not chosen:
        raise InputError("there is no kernel to measure")
    tasks = plan(interactions, sizes, batches) if with_kernels else []
    if budget is None:
        chosen_sizes = sizes is not None or steps is not None or any(task.own for task in tasks)
        budget = CHOSEN_SIZES_BUDGET if chosen_sizes else DEFAULT_SWEEP_BUDGET
    budget = positive_number("budget", budget)
    longest = budget * (RUN_BUDGET_FACTOR if propagators else 1)
    timeout = max(DEFAULT_TIMEOUT, 12 * longest) if timeout is None else positive_number("timeout", timeout)
    memory_limit = default_memory_limit() / ranks_on_node(team)
    if memory_limit_gib is not None:
        memory_limit = 2**30 * positive_number("the memory limit", memory_limit_gib)
    if whole_number("threads", threads) > (cores := cores_per_rank(team)):
        whose = "available" if team.size == 1 else "that each rank has; timings need cores of their own"
        raise InputError(f"threads = {threads} is more than the {cores} cores {whose}")
    new_worker = partial(Worker, threads, timeout, memory_limit)
    runs = None
    if propagators:
        runs = PropagatorSweep(
            chosen_propagators(_listed(propagators) or []),
            registry().find("case", case),
            DEFAULT_STEPS if steps is None else steps,
            DEFAULT_SIZES if sizes is None else sizes,
            DEFAULT_KERNEL,
            RUN_BUDGET_FACTOR * budget,
            new_worker,
        )
    settings = {
        "kernels": [kernel.name for kernel in chosen] or None,
        "interactions": list(dict.fromkeys(task.label for task in tasks)) or None,
        "propagators": runs and [propagator.name for propagator in runs.chosen],
        "case": runs and case,
        **{name: _integers(values) for name, values in (("sizes", sizes), ("batches", batches), ("steps", steps))},
        "threads": int(threads),
        "seed": whole_number("seed", seed, least=0),
        "budget": budget,
        "ranks": team.size,
    }
    if out is not None:
        require_writable(Path(out))
    earlier = _resumed(settings, out) if resume else None

    with ExitStack() as stack:
        # Our own BLAS threads would compete with the workers for the cores.
        stack.enter_context(threadpool_limits(1))
        referee = stack.enter_context(Worker(threads, START_SECONDS, float("inf")))
        # Each rank sets its timings against its own node's limits.
        limits = referee.call(measure_limits)
        results: Results = team.everyone(earlier or _new_results(settings, limits))[0]
        entrants = [Entrant(kernel, stack.enter_context(new_worker())) for kernel in chosen]
        timed = {(cell.kernel, cell.group) for cell in results.cells}
        jobs: list[Callable[[], Sequence[Timed]]] = [
            partial(contest, entrants, referee, task, seed, budget, limits)
            for task in tasks
            if any((kernel.name, task.group) not in timed for kernel in chosen)
        ]
        if runs:
            jobs += [partial(runs.study, study) for study in STUDIES if not runs.is_done(study, results.runs)]
        # A job is one comparison, so all of it runs on one rank.
        for first in range(0, len(jobs), team.size):
            if progress:
                progress(first, len(jobs))
            mine = jobs[first + team.rank]() if first + team.rank < len(jobs) else []
            for found in team.everyone(mine):
                results.update(found)
            if out is not None and team.rank == 0:
                results.save(out)
    return results


def _listed(names: Sequence[str] | None) -> Sequence[str] | None:
    return [names] if isinstance(names, str) else names


def _integers(values: Sequence[int] | None) -> list[int] | None:
    return None if values is None else sorted({int(value) for value in values})


def _resumed(settings: dict[str, Any], out: str | PathLike[str] | None) -> Results:
    if out is None:
        raise InputError("to resume, name the results file")
    results = load_results(out)
    now = {**describe_machine(), **settings, **versions()}
    then = {**results.machine, **results.settings, **results.software}
    for key in ("threads", "seed", "cpu", "blas", "negfbench", "numpy"):
        if then.get(key) != now.get(key):
            raise InputError(f"cannot resume {out}: it has {key} = {then.get(key)}, not {now.get(key)}")
    results.settings.update(settings)
    return results


def _new_results(settings: dict[str, Any], limits: dict[str, float]) -> Results:
    found = registry()
    plugins = {f"{role} {name}": origin for (role, name), origin in found.origins.items() if role != "case"}
    return Results(
        settings=settings,
        machine=describe_machine(),
        software={**versions(), "commit": commit(), "plugins": plugins, "load_errors": list(map(str, found.errors))},
        limits=limits,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
    )
