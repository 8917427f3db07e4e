"""A sweep over kernels and propagators: planned, dealt out to ranks, and saved as it goes."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..host.files import require_writable
from ..host.team import Team
from ..model.system import System
from ..model.validation import whole_number
from ..registry.loading import registry
from ..registry.records import Kernel, Propagator
from ..storing.builds import build_facts
from ..storing.provenance import commit, versions
from ..timing.entrant import Entrant
from ..timing.plugin import plugin_of
from ..timing.worker import START_SECONDS, Worker
from .conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, Conditions
from .conformance import admission
from .diagram_contest import diagram_contests
from .kernel_contest import KernelContest
from .limits import measure_limits
from .machine import describe_machine
from .passes import PROCESSES, Cells, Contest, Pass, rounds_per_pass, unfinished
from .plan import Interactions
from .results import Results, load_results
from .run_studies import studies
from .scope import Scope
from .solve_contest import SolveContest, solve_admission

SECONDS_BETWEEN_SAVES = 3.0
MOST_PROCESSES = 1000

Job = Sequence[Contest]
"""Contests that stay on one rank, since each is forecast from the last."""


def measure(
    kernels: Sequence[str] | None = None,
    interactions: Interactions | System | Mapping[str, System] | None = None,
    sizes: Sequence[int] | None = None,
    *,
    batches: Sequence[int] | None = None,
    propagators: Sequence[str] | None = None,
    case: str = "hubbard",
    steps: Sequence[int] | None = None,
    gf2: float | None = None,
    diagrams: Sequence[str] | None = None,
    couplings: Sequence[float] | None = None,
    threads: int = 1,
    seed: int = 0,
    processes: int = PROCESSES,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Time kernels side by side, each in fresh processes of its own, and verify every timed result.

    `kernels` are names or files, with any options. `interactions` are names of seeded families or of cases, your own
    interactions, or a mapping from label to your own.
    `propagators` (names, or ["all"]) are timed on `case` against `steps`, `sizes` and precision; kernels are then
    timed only if `kernels` or `interactions` is given too. With `gf2`, an inverse temperature, each kernel is timed on
    whole GF2 solutions instead of single Σ, and your own `interactions` are then Systems. `diagrams` (names, or
    ["all"]) are ranked by time and by error against `exact`, on those Systems or else on `case`, with the
    interaction times `couplings`.

    Each cell is timed in `processes` fresh processes, or in half as many if a call is long. A kernel drops out where
    one call would take well over `budget` seconds, and is stopped after `timeout`. With `out`, results are saved as
    they come, and `resume` goes on with that file. The ranks of an mpi4py communicator `comm` share the sweep, and
    each gets all results.
    """
    team = Team(comm)
    scope = Scope(
        kernels=kernels,
        interactions=interactions,
        sizes=sizes,
        batches=batches,
        propagators=propagators,
        case=case,
        steps=steps,
        gf2=gf2,
        diagrams=diagrams,
        couplings=couplings,
        seed=seed,
    )
    chosen, solvers = scope.kernels, scope.propagators
    if budget is None:
        budget = CHOSEN_SIZES_BUDGET if scope.has_chosen_sizes else DEFAULT_SWEEP_BUDGET
    with Conditions(threads, budget, timeout, memory_limit_gib, scope.has_runs, team) as conditions:
        runs = studies(solvers, registry().find("case", case), steps, sizes, conditions) if solvers else []
        settings = scope.settings() | {
            "threads": conditions.threads,
            "processes": whole_number("processes", processes, most=MOST_PROCESSES),
            "budget": conditions.budget,
            "ranks": team.size,
        }
        if out is not None:
            require_writable(Path(out))
        records: list[Kernel | Propagator] = [*chosen, *solvers]
        builds = {record.name: facts for record in records if (facts := build_facts(record))}
        results: Results = team.everyone(_resumed(settings, builds, out) if resume else _new_results(settings))[0]
        results.software["builds"] = results.software.get("builds", {}) | builds
        entrants = [Entrant(kernel.name, plugin_of("kernel", kernel), conditions.worker()) for kernel in chosen]
        admit, unasked = admission(chosen, conditions.timeout), kernels is None
        rules = (conditions.call_limit, results.limits, admit, unasked)
        contests: list[Contest] = [KernelContest(entrants, task, scope.seed, *rules) for task in scope.tasks]
        if scope.beta:
            solving = (scope.beta, conditions.run_limit, solve_admission(admit, conditions.timeout), unasked)
            contests += [SolveContest(entrants, label, system, *solving) for label, system in scope.systems]
        if scope.diagrams:
            contests += diagram_contests(scope.diagrams, scope.setups, scope.couplings, conditions)
        _sweep([*([contest] for contest in contests), *runs], results, conditions, team, out, progress)
    return results


def _sweep(
    jobs: Sequence[Job],
    results: Results,
    conditions: Conditions,
    team: Team,
    out: str | PathLike[str] | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    def cells() -> Cells:
        return {timed.key: timed for timed in results.timings()}

    processes = results.settings["processes"]
    # A job goes to the same rank in every round, so a cell's samples all come from one host.
    firsts = [*range(0, len(jobs), team.size)] * rounds_per_pass(sum(map(len, jobs)))
    referee = conditions.enter_context(Worker(conditions.threads, START_SECONDS, float("inf")))
    next_save = 0.0
    for number in count():
        if not any(unfinished(job, cells(), processes) for job in jobs):
            break
        conditions.renew_workers()
        for limits in team.everyone(measure_limits(referee, conditions.core, bandwidth=number == 0)):
            _raise_limits(results, limits)
        this_pass = Pass(conditions.core, processes)
        for done, first in enumerate(firsts):
            if progress:
                progress(number * len(firsts) + done, max(processes, number + 1) * len(firsts))
            job = jobs[first + team.rank] if first + team.rank < len(jobs) else []
            mine = [cell for contest in job for cell in this_pass.visit(contest, cells())]
            found = [cell for part in team.everyone(mine) for cell in part]
            results.update(found)
            # A kill loses no cell, and at most a few seconds of further samples.
            if found and out is not None and team.rank == 0 and (number == 0 or time.monotonic() > next_save):
                results.save(out)
                next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
    if out is not None and team.rank == 0:
        results.save(out)


def _raise_limits(results: Results, seen: dict[str, float]) -> None:
    """A bound is the best that was seen at any time, and all cells are held against the same one."""
    limits, rate, bandwidth = results.limits, "gemm_flops_per_second", "memory_bytes_per_second"
    most_bytes = max(limits.get(bandwidth, 0.0), seen.get(bandwidth, 0.0))
    if (shrink := limits.get(rate, 0.0) / seen[rate]) < 1:
        limits.update(seen)
        results.cells = [
            replace(cell, limit_seconds=cell.limit_seconds * shrink) if cell.limit_seconds else cell
            for cell in results.cells
        ]
    limits[bandwidth] = most_bytes


def _resumed(settings: dict[str, Any], builds: dict[str, dict[str, str]], out: str | PathLike[str] | None) -> Results:
    if out is None:
        raise InputError("to resume, name the results file")
    results = load_results(out)
    now = {**describe_machine(), **settings, **versions()}
    then = {**results.machine, **results.settings, **results.software}
    for key in ("threads", "seed", "cpu", "blas", "negfbench", "numpy"):
        if then.get(key) != now.get(key):
            raise InputError(f"cannot resume {out}: it has {key} = {then.get(key)}, not {now.get(key)}")
    for name, facts in builds.items():
        before = results.software.get("builds", {}).get(name, {})
        if changed := [key for key, value in facts.items() if key != "commit" and before.get(key, value) != value]:
            raise InputError(f"cannot resume {out}: the {changed[0]} of {name} has changed; start anew with --force")
    results.settings.update(settings)
    if then.get("allocator") != now["allocator"]:
        results.machine["allocator"] = "mixed"
    return results


def _new_results(settings: dict[str, Any]) -> Results:
    found = registry()
    plugins = {f"{role} {name}": origin for (role, name), origin in found.origins.items() if role != "case"}
    return Results(
        settings=settings,
        machine=describe_machine(),
        software={**versions(), "commit": commit(), "plugins": plugins, "load_errors": list(map(str, found.errors))},
        limits={},
        created=datetime.now(UTC).isoformat(timespec="seconds"),
    )
