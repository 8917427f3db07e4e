"""A sweep: its workloads are dealt out to ranks, and its results saved as it goes."""

import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..arguments import Progress, whole_number
from ..errors import InputError
from ..host.paths import shortened
from ..host.team import Team
from ..registry.loading import BUILT_IN, registry
from ..results.file import Results, load_results, with_names, write_results
from .builds import build_facts
from .conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, Conditions
from .limits import measure_limits
from .machine import describe_machine
from .passes import Cells, passes, rounds_per_pass
from .provenance import commit, versions
from .sources import UsersFiles, notes_on, own_digest
from .suite import Plan
from .workload import Workload

SECONDS_BETWEEN_SAVES = 3.0
PASSES_BETWEEN_LIMITS = 3
MOST_PROCESSES = 1000


def conditions_for(
    plans: Sequence[Plan],
    settings: Mapping[str, Any],
    team: Team,
    threads: int = 1,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
) -> Conditions:
    """Return those of a sweep. Whoever has chosen the sizes will wait longer for them."""
    if budget is None:
        is_chosen = settings["sizes"] is not None or any(plan.has_chosen_sizes for plan in plans)
        budget = CHOSEN_SIZES_BUDGET if is_chosen else DEFAULT_SWEEP_BUDGET
    return Conditions(threads, budget, timeout, memory_limit_gib, any(plan.has_runs for plan in plans), team)


def sweep(
    plans: Sequence[Plan],
    settings: Mapping[str, Any],
    conditions: Conditions,
    processes: int,
    out: Path | None,
    resume: bool,
    team: Team,
    progress: Progress | None,
) -> Results:
    """Time each cell of the plans in `processes` fresh processes. `settings` are stored with the results."""
    settings = {
        **settings,
        "threads": conditions.threads,
        "processes": whole_number("processes", processes, most=MOST_PROCESSES),
        "budget": conditions.budget,
        "ranks": team.size,
    }
    builds: dict[str, dict[str, str]] = {}
    for plan in plans:
        builds |= {each.label: facts for each in plan.candidates if (facts := build_facts(each))}
        builds |= {name: dict(facts) for name, facts in plan.builds.items()}
    sources = {"negfbench": own_digest()}
    sources |= {each.label: each.checkout.place.name for plan in plans for each in plan.candidates if each.checkout}
    labels = [each.label for plan in plans for each in plan.candidates]
    first = _resumed(settings, builds, sources, labels, out) if resume and out else _new_results(settings)
    results: Results = team.everyone(first)[0]
    results.software["builds"] = results.software.get("builds", {}) | builds
    results.software["sources"] = results.software.get("sources", {}) | sources
    conditions.limits, conditions.with_memory = results.limits, True
    with conditions:
        all_series = [series for plan in plans for series in plan.workloads(conditions)]
        _time_in_passes(all_series, results, conditions, team, out, progress)
    return results


def _time_in_passes(
    all_series: Sequence[Sequence[Workload]],
    results: Results,
    conditions: Conditions,
    team: Team,
    out: Path | None,
    progress: Progress | None,
) -> None:
    def cells() -> Cells:
        return {cell.key: cell for cell in results.timings()}

    processes = results.settings["processes"]
    # A series goes to the same rank in every round, so a cell's samples all come from one host.
    firsts = [*range(0, len(all_series), team.size)] * rounds_per_pass(sum(map(len, all_series)))
    referee = conditions.worker(for_plugins=False)
    next_save = 0.0
    files = UsersFiles(results.software.setdefault("files", {}), Path(out or "").parent)
    workloads = [workload for series in all_series for workload in series]
    for number, this_pass in enumerate(passes(workloads, cells, conditions, processes)):
        # The next processes would time other code under the same name.
        if name := next(filter(None, team.everyone(files.changed())), None):
            raise InputError(f"{name} has changed during the sweep; undo that and resume, or start anew")
        if number % PASSES_BETWEEN_LIMITS == 0:
            for limits in team.everyone(measure_limits(referee, conditions.core, bandwidth=number == 0)):
                _raise_limits(results, limits)
        for done, first in enumerate(firsts):
            if progress:
                progress(number * len(firsts) + done, max(processes, number + 1) * len(firsts))
            series = all_series[first + team.rank] if first + team.rank < len(all_series) else []
            mine = [cell for workload in series for cell in this_pass.visit(workload, cells())]
            found = [cell for part in team.everyone(mine) for cell in part]
            results.update(found)
            rate, reading = max(team.everyone(conditions.best_rate))
            if rate:
                _raise_limits(results, {"gemm_flops_per_second": rate, "gemm_flops_per_yardstick": rate * reading})
            files.add(conditions.loaded())
            # A kill loses no cell, and at most a few seconds of further samples.
            if found and out is not None and team.rank == 0 and (number == 0 or time.monotonic() > next_save):
                write_results(results, out)
                next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
    notes = [
        note for own in team.everyone([*notes_on(conditions.loaded()), *conditions.notes.values()]) for note in own
    ]
    if notes:
        results.software["notes"] = list(dict.fromkeys(notes))
    if out is not None and team.rank == 0:
        write_results(results, out)


def _raise_limits(results: Results, seen: dict[str, float]) -> None:
    """A bound is the best that was seen at any time, and all cells are held against the same one."""
    limits, rate = results.limits, "gemm_flops_per_second"
    bandwidths = {name: max(limits.get(name, 0.0), seen[name]) for name in seen if "bytes_per_second" in name}
    if (shrink := limits.get(rate, 0.0) / seen[rate]) < 1:
        limits.update(seen)
        results.update([cell.with_limit_times(shrink) for cell in results.timings()])
    limits.update(bandwidths)


def _resumed(
    settings: dict[str, Any],
    builds: dict[str, dict[str, str]],
    sources: dict[str, str],
    labels: list[str],
    out: Path,
) -> Results:
    results = with_names(load_results(out), {shortened(label): label for label in labels})
    now = {**describe_machine(), **settings, **versions()}
    then = {**results.machine, **results.settings, **results.software}
    for key in ("threads", "seed", "cpu", "blas", "negfbench", "numpy"):
        if then.get(key) != now.get(key):
            raise InputError(f"cannot resume {out}: it has {key} = {then.get(key)}, not {now.get(key)}")
    for name, facts in builds.items():
        before, facts = shortened(results.software.get("builds", {}).get(name, {})), shortened(facts)
        if changed := [key for key, value in facts.items() if key != "commit" and before.get(key, value) != value]:
            raise InputError(f"cannot resume {out}: the {changed[0]} of {name} has changed; start anew with --force")
    stored = results.software.get("sources", {})
    edited = [name for name, digest in sources.items() if stored.get(name, digest) != digest]
    if what := next(iter(edited), None) or UsersFiles(results.software.get("files", {}), out.parent).changed():
        raise InputError(f"cannot resume {out}: {what} has changed since it was timed; start anew with --force")
    results.settings.update(settings)
    if then.get("allocator") != now["allocator"]:
        results.machine["allocator"] = "mixed"
    return results


def _new_results(settings: dict[str, Any]) -> Results:
    found = registry()
    plugins = {
        f"{role} {name}": origin
        for (role, name), origin in found.origins.items()
        if role != "case" and origin != BUILT_IN
    }
    return Results(
        settings=settings,
        machine=describe_machine(),
        software={**versions(), "commit": commit(), "plugins": plugins, "load_errors": list(map(str, found.errors))},
        limits={},
        created=datetime.now(UTC).isoformat(timespec="seconds"),
    )
