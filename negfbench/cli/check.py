"""Check kernels against the literal formula and one another, and propagators against conservation laws."""

import argparse
from dataclasses import asdict

from ..measuring.conformance import Outcome, run_isolated
from ..measuring.sweep import DEFAULT_TIMEOUT
from ..model.validation import positive_number
from ..registry.loading import propagators, registry
from ..registry.records import Kernel, Propagator
from ..reporting.table import Number, Table, number
from ..running.sigma import second_born_kernels
from .console import names, progress_line, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kernels", type=names, metavar="A,B", help="check only these kernels")
    parser.add_argument("--propagators", type=names, metavar="A,B", help="check only these propagators")
    parser.add_argument("--timeout", type=float, default=DEFAULT_TIMEOUT, metavar="S", help="limit per check")
    parser.add_argument("--verbose", action="store_true", help="list every check with what it measured")


def run(arguments: argparse.Namespace) -> int:
    timeout = positive_number("--timeout", arguments.timeout)
    everything = not (arguments.kernels or arguments.propagators)
    records: list[Kernel | Propagator] = [*second_born_kernels(None if everything else arguments.kernels or [])]
    for name in propagators() if everything else arguments.propagators or []:
        records.append(registry().find("propagator", name))
    outcomes: list[Outcome] = []
    summary: list[list[str | Number]] = []
    with progress_line("checking") as progress:
        for done, record in enumerate(records):
            progress(done, len(records))
            own = list(run_isolated(record, timeout))
            passed = sum(outcome.status == "ok" for outcome in own)
            verdict = "ok" if passed == len(own) else "FAILED"
            summary.append([record.name, type(record).__name__.lower(), number(passed), number(len(own)), verdict])
            outcomes += own
    if everything:
        outcomes += [Outcome(error.plugin, "loading", "error", error.cause) for error in registry().errors]
    failed = [outcome for outcome in outcomes if outcome.status not in ("ok", "skipped")]
    tables = [Table("Conformance", ["plugin", "role", "passed", "checks", "verdict"], summary)]
    if listed := outcomes if arguments.verbose else failed:
        rows = [list(asdict(outcome).values()) for outcome in listed]
        tables.append(Table("Checks" if arguments.verbose else "Failures", list(asdict(listed[0])), rows))
    show(arguments, {"ok": not failed, "checks": [asdict(outcome) for outcome in outcomes]}, tables)
    return 1 if failed else 0
