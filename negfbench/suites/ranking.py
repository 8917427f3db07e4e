"""What all benchmarks that rank kernels by size share: their set-up, memory and limit, and their tables.

The limit rests on the most flops per second that the core can do right now. That is read by BLAS and, since BLAS may
run narrower code than the processor has, by the toolkit's own products. Each reading is so short that some are not
interrupted.
"""

import time
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..display import Number, Table, counted, duration, memory, number
from ..errors import InputError
from ..harness.results.cells import UNAVAILABLE, Cell
from ..harness.results.rankings import (
    Group,
    KernelCell,
    baseline_of,
    by_benchmark,
    groups,
    ranked_rows,
    rankings,
    trade_offs,
)
from ..harness.results.section import Curves, Plot, Section, behind_winner, winner_columns, with_own_column
from ..harness.timing.conditions import Conditions
from ..harness.timing.limits import device_limits, seconds_to_stream
from ..harness.timing.runner import Runner
from ..harness.timing.stopwatch import calls_to_verify
from ..harness.timing.suite import Workload
from ..harness.timing.turns import Sampling, Timing, ask_all
from ..harness.timing.yardstick import QuietCore, read_yardstick
from ..harness.workers.messages import Failure
from ..host.devices import CPU, sole_use_of_gpu
from ..host.memory import aligned_empty

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLAS_SIZE = 144
# All three blocks stay in the first cache.
ROWS, DEPTH, REPEATS = 12, 96, 200
TRIES = 4

PORTION_SECONDS = 0.05

Cells = Sequence[KernelCell]
# The bandwidth is that of one plain loop, which a kernel may beat, but not by this much.
PAST_THE_LIMIT = 1.5


def read_peak() -> tuple[float, float]:
    """Return one thread's best flops per second, by BLAS or the toolkit's products, and the yardstick beside it."""
    rates = []
    for flops, product in _products():
        for _ in range(TRIES):
            start = time.perf_counter()
            product()
            rates.append(flops / (time.perf_counter() - start))
    return max(rates), read_yardstick()


@cache
def _products() -> list[tuple[float, Callable[[], object]]]:
    # Importing the products compiles them, or loads them from the cache.
    from ..toolkit.compiling import jit
    from ..toolkit.matmul import TILE_WIDTH, multiply

    @jit()
    def repeat_product(out: np.ndarray, a: np.ndarray, b: np.ndarray, repeats: int) -> None:
        for _ in range(repeats):
            multiply(out, a, b)

    def filled(*shape: int) -> np.ndarray:
        array = aligned_empty(shape, float)
        array[:] = 1 / 3
        return array

    large = [filled(BLAS_SIZE, BLAS_SIZE) for _ in range(3)]
    out, a, b = filled(ROWS, TILE_WIDTH), filled(ROWS, DEPTH), filled(DEPTH, TILE_WIDTH)
    return [
        (2 * BLAS_SIZE**3, lambda: np.matmul(*large)),
        (2 * out.size * DEPTH * REPEATS, lambda: repeat_product(out, a, b, REPEATS)),
    ]


class KernelWorkload(Workload):
    def __init__(self, blanks: Mapping[Runner, KernelCell], conditions: Conditions) -> None:
        self.blanks, self.conditions, self.limit = blanks, conditions, conditions.call_limit

    def time(
        self, runners: Sequence[Runner], sampling: Sampling, core: QuietCore, limit: float
    ) -> dict[Runner, Timing]:
        timings = super().time(runners, sampling, core, limit)
        if self.conditions.limits and any(timing.samples for timing in timings.values()):
            # A fault of the benchmark's `flops` is reported with its cells.
            with suppress(Failure), core.in_use():
                if self.fewest_flops():
                    self._read_peak(core)
        return timings

    def _read_peak(self, core: QuietCore) -> None:
        """Read the peak rate on the core that the cells just had, so none has had a better moment than the limit."""
        self.conditions.gauge.start()
        core.seat(self.conditions.gauge)
        rate, reading = self.conditions.gauge.call(read_peak)
        self.conditions.best_rate = max(self.conditions.best_rate, (self.conditions.threads * rate, reading))

    def verify(self, runner: Runner, timing: Timing) -> None:
        """Once for each cell, verify far more calls than each process does."""
        if self.title not in runner.verified:
            runner.verified[self.title] = self.verify_further(runner, timing)
        timing.facts["error"] = max(timing.facts["error"], runner.verified[self.title])

    @abstractmethod
    def verify_further(self, runner: Runner, timing: Timing) -> float:
        """Return the largest error that is to be shown, or raise Failure."""

    def further_calls(self, runner: Runner, timing: Timing) -> list[int]:
        """Return how many calls to verify, in portions that keep within the time limit."""
        candidate, seconds = runner.candidate, timing.mean().seconds + timing.facts.get("transfer_seconds", 0.0)
        is_spared = candidate.is_tested or getattr(candidate.record, "stochastic", False)
        calls = 0 if is_spared else calls_to_verify(seconds)
        portion = max(1, int(PORTION_SECONDS / seconds))
        return [min(portion, calls - start) for start in range(0, calls, portion)]

    @abstractmethod
    def fewest_flops(self) -> float | None:
        """Return the fewest flops that one exact result takes, or None if that is not known."""

    @abstractmethod
    def streamed_bytes(self) -> int:
        """Return the bytes of a call's inputs and result. What is fixed does not count, since a kernel may pack it."""

    def share_of_double(self) -> float:
        """Return the width of its numbers over that of the doubles for which the machine's rate is read."""
        return 1.0

    def add_facts(self, timings: Mapping[Runner, Timing]) -> None:
        if self.conditions.with_memory:
            for runner, used in ask_all(timings, "memory").items():
                timings[runner].facts |= used

    def fields(self, runner: Runner, timing: Timing, earlier: KernelCell | None) -> dict[str, Any]:
        facts, limits = dict(timing.facts), self.conditions.limits
        if "transfer_seconds" in facts:
            facts["transfer_seconds"] /= self.results_per_call
        if earlier:
            if "device" in facts and (facts["device"], facts["library"]) != (earlier.device, earlier.library):
                now = f"{facts['device']} with {facts['library']}"
                raise InputError(f"{runner.label} was timed on {earlier.place}, not on {now}; start anew with --force")
            shortest: list[str] = [name for name in ("setup_seconds", "transfer_seconds") if name in facts]
            times = {name: min(facts[name], getattr(earlier, name) or facts[name]) for name in shortest}
            return {"error": max(facts["error"], earlier.error or 0), **times}
        flops, share = None if facts["approximate"] or not limits else self.fewest_flops(), self.share_of_double()
        if flops and facts.get("device", CPU) != CPU:
            # Single precision may be anything from twice to 64 times as fast there, so it is measured.
            limits, share = self._limits_of_device(runner, "float64" if share == 1 else "float32"), 1.0
            facts["device_flops_per_second"] = limits.get("gemm_flops_per_second")
        if flops and limits:
            streaming = (seconds_to_stream(self.streamed_bytes(), limits) or 0.0) / self.results_per_call
            if facts.get("device", CPU) == CPU and runner.candidate.threads:
                share *= self.conditions.threads / runner.candidate.threads
            limit = max(share * flops / limits["gemm_flops_per_second"], streaming)
            facts |= {"limit_seconds": limit, "streaming_seconds": streaming}
        return facts | {"compile_seconds": max(timing.compile_seconds, facts["compile_seconds"])}

    def _limits_of_device(self, runner: Runner, precision: str) -> dict[str, float]:
        """Return the limits of the runner's accelerator, or nothing if they cannot be measured."""
        request = runner.candidate.arrays, runner.candidate.record.options["device"], precision

        def measured() -> dict[str, float]:
            worker = self.conditions.worker(runner.candidate, for_plugins=False)
            with suppress(Failure), worker, sole_use_of_gpu():
                return dict(worker.call(device_limits, *request))
            return {}

        return self.conditions.once(request, measured)


class RankingSection(Section):
    key = "cells"
    cell: type[KernelCell]
    plots: Sequence[Plot] = (
        Plot("scaling", "Scaling", may_lead=True),
        Plot("speedup", "Speed-up over the baseline", saved=False),
        Plot("limit", "Share of the machine's limit", saved=False),
        Plot("errors", "Error against time"),
    )
    subject_name = "benchmark"
    shows_batch = False

    def headline(self, cells: Cells) -> list[str]:
        return [sentence for own in by_benchmark(cells) for sentence in self._winners(own)]

    def findings(self, cells: Cells) -> list[Table]:
        tables = map(self._exact_kernels, by_benchmark(cells))
        return [*tables, self._copies(cells), self._approximations(cells), _doubts(cells), self._remarks(cells)]

    def tables(self, cells: Cells) -> list[Table]:
        tables = []
        for own in by_benchmark(cells):
            series = defaultdict(list)
            for cell, row in ranked_rows(own):
                if cell.ok:
                    series[cell.series_title].append(_timing_row(cell, row))
            headers = [self.cell.size_name, "rank", "kernel", "error", f"time per {self.cell.per}", "noise"]
            headers += [f"vs {baseline_of(own) or 'baseline'}", "GFLOP/s", "of limit", "memory", "set-up", "compile"]
            tables += [Table(title, [*headers, "calls to repay"], rows) for title, rows in series.items()]
        return tables

    def curves(self, cells: Cells) -> list[Curves]:
        """Return each series' curves against size, of ranked cells only."""
        found: dict[str, dict[str, dict[int, Cell]]] = {cell.series_title: defaultdict(dict) for cell in cells}
        ranked = [cell for members in rankings(cells).values() for cell in members]
        for cell in sorted(ranked, key=lambda cell: (cell.kernel, cell.size)):
            found[cell.series_title][cell.kernel][cell.size] = cell
        return [Curves(title, by_kernel) for title, by_kernel in found.items() if by_kernel]

    def draw(self, plot: str, cells: Cells) -> "Figure | None":
        from .ranking_figures import sweep_figure, trade_off_figure

        return trade_off_figure(cells) if plot == "errors" else sweep_figure(plot, cells, self.curves(cells))

    def workloads_of(self, cells: Cells) -> str:
        """Return the words that follow "workloads" in a headline."""
        return f" of {cells[0].benchmark}"

    def _winners(self, cells: Cells) -> list[str]:
        contested = [exact for ranked in rankings(cells).values() if len(exact := _exact(ranked)) > 1]
        fastest = "the fastest exact kernel" if any(cell.approximate for cell in cells) else "fastest"
        baseline, sentences = baseline_of(cells), []
        for kernel, wins in Counter(ranked[0].kernel for ranked in contested).most_common(2):
            won = [ranked for ranked in contested if ranked[0].kernel == kernel]
            sentence = f"{kernel} is {fastest} on {wins} of {counted(len(contested), 'workload')}"
            sentence += self.workloads_of(cells)
            if close := sum(ranked[0].is_within_noise_of(ranked[1]) for ranked in won):
                sentence += f" ({close} within the noise)"
            gains = [cell.over(first).ratio for first, *rest in won for cell in rest if cell.kernel == baseline]
            if gains:
                span = " to ".join(dict.fromkeys(f"{gain:.1f}" for gain in (min(gains), max(gains))))
                sentence += f", at {span} times the speed of {baseline}"
            if eaten := sum(_copies_eat_the_gain(first, rest) for first, *rest in won):
                sentence += f"; on {eaten} of these, the copies to its device and back would eat the gain"
            sentences.append(sentence + ".")
        return sentences

    def _place_headers(self) -> list[str]:
        return [self.subject_name, *(["batch"] if self.shows_batch else []), self.cell.size_name]

    def _place(self, group: Group) -> list[str | Number]:
        subject, size, batch = group
        return [subject, *([number(batch)] if self.shows_batch else []), number(size)]

    def _exact_kernels(self, cells: Cells) -> Table:
        approximate = {cell.kernel for cell in cells if cell.approximate}
        # A kernel that was skipped everywhere has nothing to show here.
        shown = {cell.kernel for cell in cells if cell.status != "skipped"} - approximate
        names = [name for name in with_own_column(cells) if name in shown]
        subjects, ranking, members = list(dict.fromkeys(cell.subject for cell in cells)), rankings(cells), groups(cells)
        rows = []
        for group in sorted(ranking, key=lambda group: (subjects.index(group[0]), group[2], group[1])):
            ranked, by_name = _exact(ranking[group]), {cell.kernel: cell for cell in members[group]}
            share = ranked[0].limit_seconds / ranked[0].seconds if ranked and ranked[0].limit_seconds else None
            row = [*self._place(group), *winner_columns(ranked), number(share, "{:.0%}")]
            rows.append(row + [_behind(by_name.get(name), ranked) for name in names])
        title = "Kernels. On the right, each one's time over the fastest, side by side (~ within the noise, - skipped)."
        headers = [*self._place_headers(), "fastest", f"per {self.cell.per}", "noise", "of limit", *names]
        # One scan alone has said it all.
        is_worth_showing = names or len({cell.scanned for cell in cells if cell.kernel in shown}) > 1
        return Table(title, headers, rows if is_worth_showing else [])

    def _copies(self, cells: Cells) -> Table:
        rows: list[list[str | Number]] = []
        for group, ranked in rankings(cells).items():
            rival = next((cell for cell in _exact(ranked) if cell.transfer_seconds is None), None)
            for cell in (cell for cell in ranked if cell.transfer_seconds is not None):
                times = cell.seconds, cell.seconds_with_copies
                gains = [number(rival.seconds / each if rival else None, "{:.3g}×") for each in times]
                remark = "copies eat the gain" if rival and _copies_eat_the_gain(cell, [rival]) else ""
                row = [*self._place(group), cell.kernel, cell.device.split()[0], duration(cell.seconds)]
                rows.append([*row, duration(cell.transfer_seconds), rival.kernel if rival else "", *gains, remark])
        title = "Kernels on a device. A time leaves out the copies there and back. The gain is over the best in NumPy."
        headers = ["kernel", "device", f"per {self.cell.per}", "copies", "over", "gain", "with copies", ""]
        return Table(title, [*self._place_headers(), *headers], rows)

    def _approximations(self, cells: Cells) -> Table:
        rows: list[list[str | Number]] = []
        for group, ranked in rankings(cells).items():
            for each in trade_offs(ranked):
                cell, remark = each.cell, "best at its error" if each.best else each.cell.detail
                name, *time = winner_columns([cell])
                error, gain = number(cell.error, "{:.1e}"), number(each.gain, "{:.3g}×")
                rows.append([*self._place(group), name, error, *time, gain, remark])
        title = "Approximate kernels, ranked apart. The gain is over the fastest exact kernel."
        return Table(
            title, [*self._place_headers(), "kernel", "error", f"per {self.cell.per}", "noise", "gain", ""], rows
        )

    def _remarks(self, cells: Cells) -> Table:
        counts: Counter[tuple[str, str]] = Counter()
        for cell in cells:
            if cell.handed_on and not cell.approximate:
                counts[cell.subject, f"{cell.kernel}: {cell.detail}"] += 1
            elif cell.reason not in ("", UNAVAILABLE) and not cell.failed:
                counts[cell.subject, cell.detail] += 1
        rows: list[list[str | Number]] = [[subject, number(n), text] for (subject, text), n in counts.items()]
        return Table("Declined, handed on, or not verified", [self.subject_name, "cells", "reason"], rows)


def _doubts(cells: Cells) -> Table:
    """Tabulate each kind of doubt once for each kernel, on the last workload that raises it."""
    rows: dict[tuple[str, str, str], list[str | Number]] = {}
    for cell in [cell for cell in cells if cell.ok]:
        doubts = {}
        if cell.leaked_bytes:
            doubts["leak"] = f"it loses {memory(cell.leaked_bytes).text} of memory in each call"
        if cell.bursts > 1:
            doubts["bursts"] = f"some calls take far longer, so its time is the mean, {cell.bursts:.2f} times the usual"
        if (share := (cell.limit_seconds or 0) / cell.seconds) > PAST_THE_LIMIT:
            doubts["limit"] = (
                f"it runs at {share:.0%} of the machine's limit; does it skip work, or use other hardware?"
            )
        rows |= {(cell.benchmark, cell.kernel, kind): [*cell.key, text] for kind, text in doubts.items()}
    return Table("To look into", ["kernel", "workload", "what was seen"], list(rows.values()))


def _copies_eat_the_gain(cell: KernelCell, others: Cells) -> bool:
    return any(
        cell.seconds < other.seconds and other.seconds_with_copies < cell.seconds_with_copies for other in others
    )


def _exact(cells: Cells) -> list[KernelCell]:
    return [cell for cell in cells if cell.competes]


def _behind(cell: KernelCell | None, ranked: Cells) -> Number:
    return Number("handed on", None) if cell and cell.handed_on else behind_winner(cell, ranked)


def _rank(cell: KernelCell, rank: int | None) -> Number:
    if rank:
        return number(rank)
    if cell.approximate:
        return Number("approximate", None)
    return Number("handed on" if cell.handed_on else "wrong elsewhere", None)


def _timing_row(cell: KernelCell, row: Mapping[str, Any]) -> list[str | Number]:
    return [
        number(cell.size),
        _rank(cell, row["rank"]),
        cell.kernel,
        number(cell.stated_error, "{:.1e}"),
        duration(cell.seconds),
        number(cell.spread, "±{:.0%}"),
        number(row["speedup"], "{:.3g}×"),
        number(row["gflops"], "{:.1f}"),
        number(row["share_of_limit"], "{:.0%}"),
        memory(cell.peak_bytes),
        duration(cell.setup_seconds),
        duration(cell.compile_seconds),
        number(row["repaid_after"]),
    ]
