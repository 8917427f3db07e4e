"""The tables of a sweep, for the terminal and the report alike: times, scaling, failures, and several machines."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

from ...display import Block, Number, Table, counted, duration, number, with_error
from ...host.text import write_csv
from .cells import NOISY, Cell, local_slopes, power_law
from .file import Results, with_short_paths
from .rankings import KernelCell
from .scans import scan_tables
from .section import Curves

# By default the fit leaves out the small sizes, where the fixed cost of a call hides the scaling.
DEFAULT_FIT_POINTS = 4

Sweeps = Mapping[str, Results]
"""Several sweeps, by a label that tells them apart."""


@dataclass(frozen=True)
class Fit:
    series: str
    plugin: str
    sizes: list[int]
    exponent: float
    standard_error: float | None
    local_slopes: list[float]
    noisy: bool
    """Whether the interval of any of its cells is wide."""


@dataclass(frozen=True)
class Crossing:
    series: str
    size: float
    faster_below: str
    faster_above: str
    noisy: bool
    """Whether the two are within the noise on either side, so that the curves may cross elsewhere or not at all."""


def _all_curves(results: Results) -> list[Curves]:
    return [curves for section, cells in results._sections() for curves in section.curves(cells)]


def fits(results: Results, size_range: tuple[int, int] | None = None) -> list[Fit]:
    """Fit a power law to each curve that has two sizes or more. `size_range` chooses the sizes of the fits."""
    found = []
    for title, by_candidate, against_size in _all_curves(results):
        for plugin, curve in by_candidate.items():
            sizes = list(curve)[-DEFAULT_FIT_POINTS:]
            if size_range and against_size:
                sizes = [size for size in curve if size_range[0] <= size <= size_range[1]]
            if len(sizes) > 1:
                seconds = [curve[size].seconds for size in sizes]
                noisy = any(curve[size].spread > NOISY for size in sizes)
                found.append(Fit(title, plugin, sizes, *power_law(sizes, seconds), local_slopes(sizes, seconds), noisy))
    return found


def all_crossings(results: Results) -> list[Crossing]:
    found = []
    for title, by_candidate, _ in _all_curves(results):
        for (a, first), (b, second) in combinations(by_candidate.items(), 2):
            for below, above in pairwise(sorted(first.keys() & second.keys())):
                before, after = (math.log(first[n].seconds / second[n].seconds) for n in (below, above))
                if (before < 0) != (after < 0):
                    # Between two sizes, the curves are taken to be straight on log axes.
                    size = below * (above / below) ** (before / (before - after))
                    noisy = any(first[n].is_within_noise_of(second[n]) for n in (below, above))
                    faster_below, faster_above = (b, a) if after < 0 else (a, b)
                    found.append(Crossing(title, size, faster_below, faster_above, noisy))
    return found


def conditions(results: Results) -> str:
    machine, limits = results.machine, results.limits
    devices = dict.fromkeys((cell.library, cell.device) for cell in results.timings() if cell.library)
    rates = {(each.library, each.device): each.device_flops_per_second for each in results.cells if each.limit_seconds}
    usual = results.settings.get("threads")
    threads = ", ".join(map(str, sorted({cell.threads or usual or 1 for cell in results.timings()} or {usual})))
    whose = "" if threads == str(usual) else f" on {counted(usual or 1, 'thread')}"
    return (
        f"{machine.get('cpu')}, {machine.get('blas') or 'unknown BLAS'}, threads: {threads}. "
        f"Matrix products{whose} {limits.get('gemm_flops_per_second', 0) / 1e9:.1f} GFLOP/s, "
        f"memory {limits.get('memory_bytes_per_second', 0) / 1e9:.1f} GB/s."
    ) + "".join(f" {key[0]} on {key[1]}{_rate(rates.get(key))}." for key in devices)


def _rate(flops_per_second: float | None) -> str:
    return f": matrix products {flops_per_second / 1e9:.1f} GFLOP/s" if flops_per_second else ""


def timing_tables(results: Results) -> list[Table]:
    tables = [table for section, cells in results._sections() for table in section.tables(cells) if table.rows]
    return scan_tables(results.timings(), is_full=True) + tables


def scaling_tables(results: Results, size_range: tuple[int, int] | None) -> list[Table]:
    label = _labels_with_errors(results.timings())
    exponents = Table(
        "Fitted exponent α of time ∝ N^α",
        ["series", "plugin", "N", "exponent", "local slopes"],
        [
            [
                fit.series,
                label.get((fit.plugin, fit.series), fit.plugin),
                f"{fit.sizes[0]} to {fit.sizes[-1]}",
                with_error(fit.exponent, fit.standard_error, fit.noisy),
                " ".join(f"{slope:.1f}" for slope in fit.local_slopes),
            ]
            for fit in fits(results, size_range)
        ],
    )
    crossings = Table(
        "Where they cross",
        ["series", "N", "faster below", "faster above"],
        [
            [
                c.series,
                number(c.size, "noisy: {:.0f}" if c.noisy else "{:.1f}"),
                *(label.get((name, c.series), name) for name in (c.faster_below, c.faster_above)),
            ]
            for c in all_crossings(results)
        ],
    )
    return [table for table in (exponents, crossings) if table.rows]


def failure_tables(results: Results) -> list[Table]:
    failures = [[*cell.key, cell.status, cell.detail] for cell in results.timings() if cell.failed]
    failures += [["", "", "not loaded", str(cause)] for cause in results.software.get("load_errors", [])]
    skipped = defaultdict(list)
    for cell in results.timings():
        if cell.status == "skipped":
            skipped[cell.series].append((cell.extent, cell.detail))
    skips = [[*key, ", ".join(str(size) for size, _ in found), found[0][1]] for key, found in skipped.items()]
    tables = (
        Table("Skipped", ["plugin", "series", "N", "cause at the first"], skips),
        Table("Failures", ["plugin", "workload", "status", "cause"], failures),
    )
    return [table for table in tables if table.rows]


def export_csv(sweeps: Sequence[Results], path: Path) -> None:
    """Write each sweep's cells of kernels and then all its others, each with the columns that it has."""
    rows = [row for results in map(with_short_paths, sweeps) for row in (*results.rows(), *results.run_rows())]
    headers = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, headers, [[row.get(name) for name in headers] for row in rows])


def _labels_with_errors(cells: Sequence[Cell]) -> dict[tuple[str, str], str]:
    """Label approximate candidates with their errors, by candidate and series, for tables with no column for them."""
    errors = defaultdict(list)
    for cell in cells:
        if cell.stated_error is not None:
            errors[cell.series].append(cell.stated_error)
    return {series: f"{series[0]} (error up to {max(each):.0e})" for series, each in errors.items()}


def labelled(sweeps: Sequence[Results]) -> Sweeps:
    """Label the sweeps by host. Where one host has several, their threads or else a number tell them apart."""
    hosts = [str(each.machine.get("host") or "unknown host") for each in sweeps]
    threads = [each.settings.get("threads", 1) for each in sweeps]
    if len(set(zip(hosts, threads, strict=True))) > len(set(hosts)):
        hosts = [f"{host} with {counted(count, 'thread')}" for host, count in zip(hosts, threads, strict=True)]
    labels = [host if hosts.count(host) == 1 else f"{host} ({number})" for number, host in enumerate(hosts, 1)]
    return dict(zip(labels, sweeps, strict=True))


def side_by_side(sweeps: Sweeps) -> list[Block]:
    """Return the blocks that say which kernel to pick on each machine, or none for a single sweep."""
    if len(sweeps) < 2:
        return []
    winners: dict[str, dict[str, KernelCell]] = defaultdict(dict)
    for label, results in sweeps.items():
        for ranked in results.rankings().values():
            if ranked and ranked[0].competes:
                winners[ranked[0].key[1]][label] = ranked[0]
    rows = []
    for workload, by_label in winners.items():
        row: list[str | Number] = [workload]
        for label in sweeps:
            row += (
                [by_label[label].kernel, duration(by_label[label].seconds)] if label in by_label else ["", number(None)]
            )
        rows.append(row)
    headers = ["workload", *(header for label in sweeps for header in (f"on {label}", "time"))]
    machines = "\n".join(f"{label}: {conditions(results)}" for label, results in sweeps.items())
    return [machines, Table("The fastest exact kernel on each machine", headers, rows)] if rows else [machines]


def all_times(sweeps: Sweeps) -> Table:
    """Return a table with a row for each cell and a column for each machine."""
    cells = [{cell.key: cell for cell in results.timings()} for results in sweeps.values()]
    rows: list[list[str | Number]] = []
    for key in dict.fromkeys(key for each in cells for key, cell in each.items() if cell.ok):
        rows.append([*key, *(_time(each.get(key)) for each in cells)])
    return Table("Times on all machines", ["plugin", "workload", *sweeps], rows)


def _time(cell: Cell | None) -> Number:
    if cell and cell.ok:
        return duration(cell.seconds)
    return Number(cell.status if cell else "", None)
