"""The tables of ranked kernels."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...display import Number, Table, counted, duration, memory, number
from ...results.cells import Cell
from ...results.rankings import Group, KernelCell, baseline_of, by_benchmark, groups, ranked_rows, rankings
from ...results.section import Curves, Plot, Section, behind_winner, winner_columns
from .trade_offs import trade_offs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cells = Sequence[KernelCell]
# The bandwidth is that of one plain loop, which a kernel may beat, but not by this much.
PAST_THE_LIMIT = 1.5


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
        return [*tables, self._approximations(cells), _doubts(cells), self._remarks(cells)]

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
        """Ranked cells only."""
        found: dict[str, dict[str, dict[int, Cell]]] = {cell.series_title: defaultdict(dict) for cell in cells}
        ranked = [cell for members in rankings(cells).values() for cell in members]
        for cell in sorted(ranked, key=lambda cell: (cell.kernel, cell.size)):
            found[cell.series_title][cell.kernel][cell.size] = cell
        return [Curves(title, by_kernel) for title, by_kernel in found.items() if by_kernel]

    def draw(self, plot: str, cells: Cells) -> "Figure | None":
        from .figures import sweep_figure, trade_off_figure

        return trade_off_figure(cells) if plot == "errors" else sweep_figure(plot, cells, self.curves(cells))

    def workloads_of(self, cells: Cells) -> str:
        """Words that follow "workloads" in a headline."""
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
        names = list(dict.fromkeys(cell.kernel for cell in cells if cell.kernel in shown))
        subjects, ranking, members = list(dict.fromkeys(cell.subject for cell in cells)), rankings(cells), groups(cells)
        rows = []
        for group in sorted(ranking, key=lambda group: (subjects.index(group[0]), group[2], group[1])):
            ranked, by_name = _exact(ranking[group]), {cell.kernel: cell for cell in members[group]}
            share = ranked[0].limit_seconds / ranked[0].seconds if ranked and ranked[0].limit_seconds else None
            row = [*self._place(group), *winner_columns(ranked), number(share, "{:.0%}")]
            rows.append(row + [_behind(by_name.get(name), ranked) for name in names])
        title = "Kernels. On the right, each one's time over the fastest, side by side (~ within the noise, - skipped)."
        headers = [*self._place_headers(), "fastest", f"per {self.cell.per}", "noise", "of limit", *names]
        return Table(title, headers, rows if names else [])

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
            elif cell.reason and not cell.failed:
                counts[cell.subject, cell.detail] += 1
        rows: list[list[str | Number]] = [[subject, number(n), text] for (subject, text), n in counts.items()]
        return Table("Declined, handed on, or not verified", [self.subject_name, "cells", "reason"], rows)


def _doubts(cells: Cells) -> Table:
    """Each kind of doubt once for each kernel, on the last workload that raises it."""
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
