"""The tables of a sweep, for the terminal and the report alike."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ..display import Table, number, with_error
from ..results.cells import Cell
from ..results.file import Results, with_short_paths
from ..results.scaling import all_crossings, fits
from .csv_file import write_csv


def conditions(results: Results) -> str:
    machine, limits = results.machine, results.limits
    return (
        f"{machine.get('cpu')}, {machine.get('blas') or 'unknown BLAS'}, threads: {results.settings.get('threads')}. "
        f"Matrix products {limits.get('gemm_flops_per_second', 0) / 1e9:.1f} GFLOP/s, "
        f"memory {limits.get('memory_bytes_per_second', 0) / 1e9:.1f} GB/s."
    )


def timing_tables(results: Results) -> list[Table]:
    return [table for section, cells in results._sections() for table in section.tables(cells) if table.rows]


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
    """The cells of kernels and then all others, each with the columns that it has."""
    rows = [row for results in map(with_short_paths, sweeps) for row in (*results.rows(), *results.run_rows())]
    headers = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, headers, [[row.get(name) for name in headers] for row in rows])


def _labels_with_errors(cells: Sequence[Cell]) -> dict[tuple[str, str], str]:
    """By candidate and series, for the approximate ones, where there is no column for their errors."""
    errors = defaultdict(list)
    for cell in cells:
        if cell.stated_error is not None:
            errors[cell.series].append(cell.stated_error)
    return {series: f"{series[0]} (error up to {max(each):.0e})" for series, each in errors.items()}
