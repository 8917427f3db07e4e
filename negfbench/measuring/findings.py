"""The answer of a sweep in a screenful: who wins where, by how much, and what failed."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..display import Block, Number, Table, counted, duration, number
from ..evaluating.adapter import DECLINES
from ..evaluating.eligible import BASELINE_KERNEL
from .cells import NOISY, Cell, RunCell, Timed
from .trade_offs import trade_offs

if TYPE_CHECKING:
    from .results import Results

MOST_FAILURES = 8


def findings(results: "Results") -> list[Block]:
    makers = (_failures, _kernels, approximations, _solves, _propagators, _diagrams, _declined)
    tables = [make(results) for make in makers]
    return ["\n".join(headline(results)), *(table for table in tables if table.rows)]


def headline(results: "Results") -> list[str]:
    rankings = [_exact(ranked) for ranked in results.rankings().values()]
    contested = [ranked for ranked in rankings if len(ranked) > 1]
    sentences = []
    fastest = "the fastest exact kernel" if any(cell.approximate for cell in results.cells) else "fastest"
    for kernel, wins in Counter(ranked[0].kernel for ranked in contested).most_common(2):
        won = [ranked for ranked in contested if ranked[0].kernel == kernel]
        sentence = f"{kernel} is {fastest} on {wins} of {counted(len(contested), 'workload')}"
        if close := sum(ranked[0].overlaps(ranked[1]) for ranked in won):
            sentence += f" ({close} within the noise)"
        gains = [c.seconds / ranked[0].seconds for ranked in won for c in ranked[1:] if c.kernel == BASELINE_KERNEL]
        if gains:
            span = " to ".join(dict.fromkeys(f"{gain:.1f}" for gain in (min(gains), max(gains))))
            sentence += f", at {span} times the speed of {BASELINE_KERNEL}"
        sentences.append(sentence + ".")
    timings = results.timings()
    timed, failed = [each for each in timings if each.ok], sum(each.failed for each in timings)
    tally = f"{counted(len(timed), 'cell')} verified and timed"
    if noisy := sum(each.spread > NOISY for each in timed):
        tally += f" ({noisy} with over {100 * NOISY:.0f} % of noise)"
    if results.machine.get("allocator") == "mixed":
        sentences.append("This sweep was resumed under another allocator policy; time it afresh before you rank by it.")
    return [*sentences, f"{tally}, {len(timings) - len(timed) - failed} skipped, {failed or 'none'} failed."]


def _exact(cells: list[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell.competes]


def _behind(cell: Timed | None, ranked: Sequence[Timed]) -> Number:
    """A cell's time over the winner's."""
    if isinstance(cell, Cell) and cell.handed_on:
        return Number("handed on", None)
    if cell is None or cell not in ranked:
        return Number("" if cell is None else "-" if cell.status == "skipped" else "FAILED", None)
    if cell is ranked[0]:
        return Number("1", 1.0)
    ratio = cell.seconds / ranked[0].seconds
    return Number(("~" if cell.overlaps(ranked[0]) else "") + f"{ratio:.{2 if ratio < 10 else 0}f}", ratio)


def _winner(ranked: Sequence[Timed]) -> list[str | Number]:
    if not ranked:
        return ["", number(None), number(None)]
    return [ranked[0].key[0], duration(ranked[0].seconds), number(ranked[0].spread, "±{:.0%}")]


def _kernels(results: "Results") -> Table:
    approximate, groups = {cell.kernel for cell in results.cells if cell.approximate}, results.groups()
    names = list(dict.fromkeys(cell.kernel for cell in results.cells if cell.kernel not in approximate))
    labels = list(dict.fromkeys(cell.interaction for cell in results.cells))
    rows = []
    for group, ranked in sorted(results.rankings().items(), key=lambda x: (labels.index(x[0][0]), x[0][2], x[0][1])):
        ranked = _exact(ranked)
        (interaction, size, batch), by_name = group, {cell.kernel: cell for cell in groups[group]}
        share = ranked[0].limit_seconds / ranked[0].seconds if ranked and ranked[0].limit_seconds else None
        row = [interaction, number(batch), number(size), *_winner(ranked), number(share, "{:.0%}")]
        rows.append(row + [_behind(by_name.get(name), ranked) for name in names])
    title = "Kernels. On the right, each one's time over the fastest (~ within the noise, - skipped)."
    return Table(
        title, ["interaction", "batch", "N_b", "fastest", "per Σ", "95 %", "of limit", *names], rows if names else []
    )


def approximations(results: "Results") -> Table:
    rows: list[list[str | Number]] = []
    for (interaction, size, batch), ranked in results.rankings().items():
        for each in trade_offs(ranked):
            cell, remark = each.cell, "best at its error" if each.best else each.cell.detail
            figures = [number(cell.error, "{:.1e}"), duration(cell.seconds), number(cell.spread, "±{:.0%}")]
            place: list[str | Number] = [interaction, number(batch), number(size)]
            rows.append([*place, cell.kernel, *figures, number(each.gain, "{:.3g}×"), remark])
    title = "Approximate kernels, ranked apart. The gain is over the fastest exact kernel."
    return Table(title, ["interaction", "batch", "N_b", "kernel", "error of Σ", "per Σ", "95 %", "gain", ""], rows)


def _solves(results: "Results") -> Table:
    groups = defaultdict(list)
    for cell in results.solves:
        if cell.ok:
            groups[cell.system, cell.beta, cell.size].append(cell)
    rows: list[list[str | Number]] = []
    for (system, beta, size), cells in groups.items():
        ranked = sorted(cells, key=lambda cell: (cell.approximate or bool(cell.detail), cell.seconds))
        for cell in ranked:
            remark = cell.detail or (f"Σ is off by {cell.error:.1e}" if cell.approximate else "")
            place: list[str | Number] = [system, number(beta, "{:g}"), number(size)]
            figures = [number(cell.iterations), number(cell.energy, "{:.8f}")]
            rows.append([*place, *_winner([cell]), _behind(cell, ranked), *figures, remark])
    headers = ["system", "β", "N_b", "kernel", "per solution", "95 %", "over fastest", "iterations", "energy", ""]
    return Table("GF2, with exact kernels first.", headers, rows)


def _propagators(results: "Results") -> Table:
    """The shortest and longest run, and the smallest and largest basis."""
    names = list(dict.fromkeys(run.propagator for run in results.runs))
    wrong = {run.propagator for run in results.runs if run.status == "wrong"}
    studies: dict[tuple[str, str], dict[tuple[int, int], dict[str, RunCell]]] = defaultdict(lambda: defaultdict(dict))
    for run in results.runs:
        if run.study != "precision":
            studies[run.case, run.study][run.size, run.steps][run.propagator] = run
    rows = {}
    for (case, _), points in studies.items():
        timed = [point for point in points if any(run.ok for run in points[point].values())] or list(points)
        for size, steps in (min(timed), max(timed)):
            runs = points[size, steps]
            ranked = sorted((r for r in runs.values() if r.ok and r.propagator not in wrong), key=lambda r: r.seconds)
            row = [case, number(size), number(steps), *_winner(ranked)]
            rows[case, size, steps] = row + [_behind(runs.get(name), ranked) for name in names]
    title = "Propagators, likewise. They need not solve the same equations."
    return Table(title, ["case", "N_b", "steps", "fastest", "per run", "95 %", *names], list(rows.values()))


def _diagrams(results: "Results") -> Table:
    groups = defaultdict(list)
    for cell in results.diagrams:
        if not cell.failed:
            groups[cell.case, cell.size, cell.coupling].append(cell)
    rows: list[list[str | Number]] = []
    for (case, size, coupling), cells in sorted(groups.items()):
        timed = sorted((cell for cell in cells if cell.ok), key=lambda cell: cell.error or 0.0)
        place: list[str | Number] = [case, number(size), number(coupling, "{:g}")]
        for rank, cell in enumerate(timed):
            best = all(cell.seconds < better.seconds for better in timed[:rank])
            name, *time = _winner([cell])
            rows.append([*place, name, number(cell.error, "{:.1e}"), *time, cell.detail or "best at its error" * best])
        rows += [
            [*place, cell.key[0], *[number(None)] * 3, cell.detail.partition(";")[0]] for cell in cells if not cell.ok
        ]
    title = "Diagrams, most accurate first. The error is the largest in ρ against exact."
    return Table(title, ["case", "N_b", "coupling", "diagram", "error", "per run", "95 %", ""], rows)


def _failures(results: "Results") -> Table:
    grouped = defaultdict(list)
    for timed in results.timings():
        if timed.failed:
            grouped[timed.key[0], timed.status].append(timed)
    rows: list[list[str | Number]] = [
        [name, status, number(len(cells)), cells[0].key[1], cells[0].detail]
        for (name, status), cells in grouped.items()
    ]
    rows += [["", "not loaded", number(None), "", str(cause)] for cause in results.software.get("load_errors", [])]
    more = f", the first {MOST_FAILURES} of {len(rows)}" if len(rows) > MOST_FAILURES else ""
    return Table(f"Failures{more}", ["plugin", "status", "cells", "first on", "cause"], rows[:MOST_FAILURES])


def _declined(results: "Results") -> Table:
    def remark(cell: Cell) -> str | None:
        if cell.ok:
            return f"{cell.kernel}: {cell.detail}" if cell.detail and not cell.approximate else None
        return cell.detail if DECLINES in cell.detail else None

    counts = Counter((cell.interaction, text) for cell in results.cells if (text := remark(cell)))
    rows: list[list[str | Number]] = [[interaction, number(n), text] for (interaction, text), n in counts.items()]
    return Table("Declined, or handed on", ["interaction", "cells", "reason"], rows)
