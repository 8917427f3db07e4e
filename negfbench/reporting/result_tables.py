"""The tables of a kernel sweep, for the terminal and the report alike."""

from collections import defaultdict
from typing import Any

from ..measuring.cells import series_title
from ..measuring.results import Results
from ..measuring.scaling import fits, kernel_crossings
from .table import Number, Table, duration, memory, number, with_error


def conditions(results: Results) -> str:
    machine, limits = results.machine, results.limits
    return (
        f"{machine.get('cpu')}, {machine.get('blas') or 'unknown BLAS'}, threads: {results.settings.get('threads')}. "
        f"DGEMM {limits.get('gemm_flops_per_second', 0) / 1e9:.1f} GFLOP/s, "
        f"memory {limits.get('memory_bytes_per_second', 0) / 1e9:.1f} GB/s."
    )


def timing_tables(results: Results) -> list[Table]:
    series = defaultdict(list)
    for row in results.rows():
        if row["status"] == "ok":
            series[row["interaction"], row["batch"]].append(_timing_row(row))
    headers = ["N_b", "rank", "kernel", "time per Σ", "95 %", "vs einsum", "GFLOP/s", "of limit", "memory"]
    headers += ["set-up", "compile", "calls to repay"]
    return [Table(series_title(*key), headers, rows) for key, rows in series.items()]


def _timing_row(row: dict[str, Any]) -> list[str | Number]:
    spread = max(row["seconds_high"] / row["seconds"] - 1, 1 - row["seconds_low"] / row["seconds"])
    return [
        number(row["size"]),
        number(row["rank"]) if row["rank"] else Number("wrong elsewhere", None),
        row["kernel"],
        duration(row["seconds"]),
        number(spread, "±{:.0%}"),
        number(row["speedup"], "{:.3g}×"),
        number(row["gflops"], "{:.1f}"),
        number(row["share_of_limit"], "{:.0%}"),
        memory(row["peak_bytes"]),
        duration(row["setup_seconds"]),
        duration(row["compile_seconds"]),
        number(row["repaid_after"]),
    ]


def scaling_tables(results: Results, size_range: tuple[int, int] | None) -> list[Table]:
    exponents = Table(
        "Fitted exponent α of time ∝ N_b^α",
        ["series", "kernel", "N_b", "exponent", "local slopes"],
        [
            [
                series_title(fit.interaction, fit.batch),
                fit.kernel,
                f"{fit.sizes[0]} to {fit.sizes[-1]}",
                with_error(fit.exponent, fit.standard_error),
                " ".join(f"{slope:.1f}" for slope in fit.local_slopes),
            ]
            for fit in fits(results, size_range)
        ],
    )
    crossings = Table(
        "Where kernels cross",
        ["series", "N_b", "faster below", "faster above"],
        [
            [series_title(c.interaction, c.batch), number(c.size, "{:.1f}"), c.faster_below, c.faster_above]
            for c in kernel_crossings(results)
        ],
    )
    return [table for table in (exponents, crossings) if table.rows]


def failure_tables(results: Results) -> list[Table]:
    failures: list[list[str | Number]] = [
        [cell.kernel, series_title(cell.interaction, cell.batch), number(cell.size), cell.status, cell.detail]
        for cell in results.cells
        if cell.failed
    ]
    failures += [["", "", "", "not loaded", str(cause)] for cause in results.software.get("load_errors", [])]
    skipped = defaultdict(list)
    for cell in results.cells:
        if cell.status == "skipped":
            skipped[cell.kernel, series_title(cell.interaction, cell.batch)].append(cell)
    skips = [[*key, ", ".join(str(cell.size) for cell in cells), cells[0].detail] for key, cells in skipped.items()]
    tables = (
        Table("Skipped", ["kernel", "series", "N_b", "cause at the first"], skips),
        Table("Failures", ["kernel", "series", "N_b", "status", "cause"], failures),
    )
    return [table for table in tables if table.rows]
