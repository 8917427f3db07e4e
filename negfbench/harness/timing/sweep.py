"""Run a sweep, which times each cell in several fresh processes that are spread over its whole length.

Its workloads are dealt out to ranks, and its results are saved as it goes.
A *pass* goes once through all workloads, with new workers. Each gives a cell one number, the best sample of that
process, so the cell's interval covers what differs between processes and between minutes. In a short sweep's further
*rounds*, a process tries again where it may have been disturbed.
"""

import math
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ...arguments import Progress, whole_number
from ...errors import InputError
from ...host.paths import shortened
from ...host.ranks import Team
from ...registry.loading import BUILT_IN, registry
from ..candidates.provenance import UsersFiles, build_facts, commit, describe_machine, notes_on, own_digest, versions
from ..results.cells import Cell
from ..results.file import Results, load_results, with_names, write_results
from .conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, Conditions
from .limits import measure_limits
from .runner import Runner
from .stopwatch import Sample
from .suite import Plan, Workload
from .turns import LONGEST_TRIED_SECONDS, Sampling, Timing, burst_factor, charged_to
from .yardstick import QuietCore

PROCESSES = 7
# Long calls would otherwise take most of a sweep's time.
SHARE_FOR_LONG_CALLS = 0.4
# A short sweep spends most of its time starting processes, so it can afford more rounds.
SHORT_SWEEP = 4
ROUNDS_IF_SHORT, ROUNDS = 4, 1
SAMPLING = Sampling(seconds=0.004, most_seconds=0.01, fewest_samples=2, tries_for_quiet=3, patience=0.12)
# A mean needs more calls than a best does.
ON_DRAWS = Sampling(seconds=0.03, most_seconds=0.03, fewest_samples=2, patience=0.12)

Cells = dict[tuple[str, str], Cell]

SECONDS_BETWEEN_SAVES = 3.0
PASSES_BETWEEN_LIMITS = 3
MOST_PROCESSES = 1000


def passes(
    workloads: Sequence[Workload], cells: Callable[[], Cells], conditions: Conditions, processes: int
) -> Iterator["Pass"]:
    """Yield a pass with fresh workers, for as long as any of the `cells` wants a further process."""
    blanks = [blank for workload in workloads for blank in workload.blanks.values()]
    while any(_wants_process(known.get(blank.key), processes) for known in [cells()] for blank in blanks):
        conditions.renew_workers()
        yield Pass(conditions.core, processes)


def timed_in_passes(
    workloads: Sequence[Workload], conditions: Conditions, processes: int, progress: Progress | None = None
) -> Cells:
    """Time the workloads and return their cells, for a caller that needs nothing done between the passes."""
    cells: Cells = {}
    visits = [*workloads] * (rounds_per_pass(len(workloads)) if processes > 1 else 1)
    for number, this_pass in enumerate(passes(workloads, cells.copy, conditions, processes)):
        for done, workload in enumerate(visits, number * len(visits)):
            if progress:
                progress(done, processes * len(visits))
            cells |= {cell.key: cell for cell in this_pass.visit(workload, cells)}
    return cells


def rounds_per_pass(workloads: int) -> int:
    return ROUNDS_IF_SHORT if workloads <= SHORT_SWEEP else ROUNDS


class Pass:
    """One pass through the workloads. Make it when the workers are fresh."""

    def __init__(self, core: QuietCore, processes: int = PROCESSES) -> None:
        self.core, self.processes = core, processes
        self._visits: Counter[tuple[str, str]] = Counter()

    def visit(self, workload: Workload, cells: Cells) -> list[Cell]:
        """Time the cells that are due, and return them as they then stand."""
        earlier = {runner: cells.get(blank.key) for runner, blank in workload.blanks.items()}
        if not (due := [runner for runner, cell in earlier.items() if self._is_due(cell, workload)]):
            return []
        # What was affordable once is not skipped later for a noisy forecast.
        limit = workload.limit if any(earlier[runner] is None for runner in due) else float("inf")
        timings = workload.time(due, ON_DRAWS if workload.has_draws else SAMPLING, self.core, limit)
        with workload.alone_on_gpu():
            workload.add_facts({runner: timings[runner] for runner in due if earlier[runner] is None})
        return [self._cell(workload, runner, timing, earlier[runner]) for runner, timing in timings.items()]

    def _is_due(self, cell: Cell | None, workload: Workload) -> bool:
        if cell is None or not self._visits[cell.key]:
            return _wants_process(cell, self.processes)
        if not cell.ok or workload.has_draws or cell.call_seconds > LONGEST_TRIED_SECONDS:
            return False
        return not self.core.is_quiet(cell.probes[-1])

    def _cell(self, workload: Workload, runner: Runner, timing: Timing, earlier: Cell | None) -> Cell:
        blank = replace(workload.blanks[runner], host=platform.node(), forecast_seconds=timing.forecast or None)
        own = runner.candidate
        blank = replace(blank, threads=own.threads, setting=dict(own.setting), scanned=own.scanned)
        again = self._visits[blank.key] > 0
        self._visits[blank.key] += 1
        if timing.failure is None:
            with charged_to(timing):
                cell = replace(earlier or blank, **workload.fields(runner, timing, earlier))
                if workload.has_draws:
                    return _with_sample(cell, timing.mean(), again=False)
                workload.turns[runner] += timing.turns
                resumed = workload.resumed_bursts.setdefault(runner, cell.bursts)
                cell = replace(cell, bursts=max(resumed, burst_factor(workload.turns[runner])))
                best = timing.best()
                return _with_sample(cell, best._replace(seconds=best.seconds / workload.results_per_call), again)
        assert timing.failure
        if earlier and timing.failure.status == "skipped":
            return replace(earlier, processes=earlier.processes + 1)
        failure = timing.failure
        # It may never have reached a device.
        blank = replace(blank, device="") if own.arrays else blank
        return replace(blank, status=failure.status, detail=failure.detail, reason=failure.reason)


def _wants_process(cell: Cell | None, processes: int) -> bool:
    if cell is None or not cell.ok:
        return cell is None
    wanted = processes if cell.call_seconds < cell.long_call_seconds else math.ceil(SHARE_FOR_LONG_CALLS * processes)
    return 0 < cell.processes < wanted


def _with_sample(cell: Cell, sample: Sample, again: bool) -> Cell:
    """A process that has timed the cell before keeps its better sample. No process is ever left out."""
    # An earlier release read no probes.
    probes = [0.0] * (len(cell.samples) - len(cell.probes)) + cell.probes
    samples = list(map(Sample, cell.samples, cell.yardsticks, probes))
    if again:
        sample = min(samples.pop(), sample)
    samples.append(sample)
    seconds, readings, probes = map(list, zip(*samples, strict=True))
    return replace(
        cell,
        samples=seconds,
        yardsticks=readings,
        probes=probes,
        processes=cell.processes if again else cell.processes + 1,
    )


def conditions_for(
    plans: Sequence[Plan],
    settings: Mapping[str, Any],
    team: Team,
    threads: int = 1,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
) -> Conditions:
    """Return the conditions of a sweep. Whoever has chosen the sizes will wait longer for them."""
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
            # Only a worker imports an array library, and so knows which one it is.
            results.software |= dict(cell.library.split(", ")[0].split(" ", 1) for cell in found if cell.library)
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
    for each in (then, now):
        each["scan"] = " and ".join(sorted(each.get("scan") or ())) or None
    for key in ("scan", "threads", "seed", "cpu", "blas", "negfbench", "numpy"):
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
