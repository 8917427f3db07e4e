"""The tables of a sweep, for the terminal and the report alike."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from ..display import Number, Table, duration, memory, number, with_error
from ..measuring.cells import series_title
from ..measuring.results import Results
from ..measuring.scaling import all_crossings, fits
from .csv_file import write_csv

STUDY_TITLES = {
    "steps": "Propagators against N_t",
    "size": "Propagators against N_b",
    "precision": "Work and precision",
}


def conditions(results: Results) -> str:
    machine, limits = results.machine, results.limits
    return (
        f"{machine.get('cpu')}, {machine.get('blas') or 'unknown BLAS'}, threads: {results.settings.get('threads')}. "
        f"DGEMM {limits.get('gemm_flops_per_second', 0) / 1e9:.1f} GFLOP/s, "
        f"memory {limits.get('memory_bytes_per_second', 0) / 1e9:.1f} GB/s."
    )


def kernel_labels(results: Results) -> dict[str, str]:
    """For the approximate kernels, where there is no column for their errors."""
    errors = defaultdict(list)
    for cell in results.cells:
        if cell.approximate:
            errors[cell.kernel].append(cell.error or 0.0)
    return {name: f"{name} (error up to {max(each):.0e})" for name, each in errors.items()}


def timing_tables(results: Results) -> list[Table]:
    series = defaultdict(list)
    for row in results.rows():
        if row["status"] == "ok":
            series[row["interaction"], row["batch"]].append(_timing_row(row))
    headers = ["N_b", "rank", "kernel", "error", "time per Σ", "95 %", "vs einsum", "GFLOP/s", "of limit", "memory"]
    headers += ["set-up", "compile", "calls to repay"]
    tables = [Table(series_title(*key), headers, rows) for key, rows in series.items()]
    return tables + [table for study in STUDY_TITLES if (table := _run_table(results, study)).rows]


def _run_table(results: Results, study: str) -> Table:
    rows: list[list[str | Number]] = [
        [
            run.case,
            run.propagator,
            number(run.size),
            number(run.steps),
            number(run.dt, "{:g}"),
            number(run.tolerance, "{:g}"),
            duration(run.seconds),
            number(run.spread, "±{:.0%}"),
            number(run.error, "{:.0e}"),
        ]
        for run in results.runs
        if run.ok and run.study == study
    ]
    error = "error in ρ" if study == "precision" else "Δρ from peer"
    return Table(
        STUDY_TITLES[study], ["case", "propagator", "N_b", "N_t", "dt", "tolerance", "time", "95 %", error], rows
    )


def _timing_row(row: dict[str, Any]) -> list[str | Number]:
    spread = max(row["seconds_high"] / row["seconds"] - 1, 1 - row["seconds_low"] / row["seconds"])
    return [
        number(row["size"]),
        number(row["rank"])
        if row["rank"]
        else Number("approximate" if row["approximate"] else "handed on" if row["detail"] else "wrong elsewhere", None),
        row["kernel"],
        number(row["error"] if row["approximate"] else None, "{:.1e}"),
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
    label = kernel_labels(results)
    exponents = Table(
        "Fitted exponent α of time ∝ N^α",
        ["series", "plugin", "N", "exponent", "local slopes"],
        [
            [
                fit.series,
                label.get(fit.plugin, fit.plugin),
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
                *(label.get(name, name) for name in (c.faster_below, c.faster_above)),
            ]
            for c in all_crossings(results)
        ],
    )
    return [table for table in (exponents, crossings) if table.rows]


def failure_tables(results: Results) -> list[Table]:
    failures = [[*timed.key, timed.status, timed.detail] for timed in results.timings() if timed.failed]
    failures += [["", "", "not loaded", str(cause)] for cause in results.software.get("load_errors", [])]
    skipped = defaultdict(list)
    for cell in results.cells:
        if cell.status == "skipped":
            skipped[cell.kernel, series_title(cell.interaction, cell.batch)].append((cell.size, cell.detail))
    for run in results.runs:
        if run.status == "skipped":
            size = run.size if run.study == "size" else run.steps
            skipped[run.propagator, f"{run.case}, {run.study} study"].append((size, run.detail))
    for solve in results.solves:
        if solve.status == "skipped":
            skipped[solve.series].append((solve.size, solve.detail))
    skips = [[*key, ", ".join(str(size) for size, _ in found), found[0][1]] for key, found in skipped.items()]
    tables = (
        Table("Skipped", ["plugin", "series", "N", "cause at the first"], skips),
        Table("Failures", ["plugin", "workload", "status", "cause"], failures),
    )
    return [table for table in tables if table.rows]


def export_csv(results: Results, path: Path) -> None:
    """Kernel cells and then propagator runs, each with the columns that it has."""
    rows = results.rows() + results.run_rows()
    headers = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, headers, [[row.get(name) for name in headers] for row in rows])
