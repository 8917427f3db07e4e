"""Check several plugins, and say which passed."""

from collections.abc import Callable, Sequence
from dataclasses import astuple

from ...display import Block, Number, Shown, Table, number
from ...evaluating.eligible import second_born_kernels
from ...model.validation import positive_number
from ...registry import loading
from ...registry.records import Kernel, Propagator
from ...timing.worker import DEFAULT_TIMEOUT
from ..plan import listed
from . import Outcome, run_isolated


class Checks(Shown, list[Outcome]):
    """One outcome per check, with `plugin`, `check`, `status` and `detail`."""

    def __init__(self) -> None:
        super().__init__()
        self._summary: list[list[str | Number]] = []

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self if outcome.status not in ("ok", "skipped")]

    @property
    def ok(self) -> bool:
        return not self.failures

    def _blocks(self, verbose: bool = False) -> list[Block]:
        blocks: list[Block] = [Table("Conformance", ["plugin", "role", "passed", "checks", "verdict"], self._summary)]
        if shown := self if verbose else self.failures:
            headers = ["plugin", "check", "status", "detail"]
            blocks.append(Table("Checks" if verbose else "Failures", headers, [astuple(each) for each in shown]))
        if (
            reasons := []
            if verbose
            else list(dict.fromkeys((o.plugin, o.detail) for o in self if o.status == "skipped"))
        ):
            blocks.append(Table("Skipped", ["plugin", "reason"], reasons))
        return blocks


def check(
    kernels: Sequence[str] | None = None,
    propagators: Sequence[str] | None = None,
    *,
    timeout: float = DEFAULT_TIMEOUT,
    progress: Callable[[int, int], None] | None = None,
) -> Checks:
    """Run the conformance checks of the named kernels and propagators, or of all, each plugin in its own process.

    `timeout` is in seconds per check. For example:

        checks = nb.check(["mine"])
        assert checks.ok, checks
    """
    timeout, everything = positive_number("timeout", timeout), not (kernels or propagators)
    records: list[Kernel | Propagator] = [*second_born_kernels(None if everything else listed(kernels) or [])]
    for name in loading.propagators() if everything else listed(propagators) or []:
        records.append(loading.registry().find("propagator", name))
    checks = Checks()
    for done, record in enumerate(records):
        if progress:
            progress(done, len(records))
        own = list(run_isolated(record, timeout))
        passed = sum(outcome.status == "ok" for outcome in own)
        skipped = sum(outcome.status == "skipped" for outcome in own)
        role, verdict = "kernel" if isinstance(record, Kernel) else "propagator", "ok"
        if isinstance(record, Kernel) and record.approximate:
            verdict += " in the mean" if record.stochastic else f" to {record.tolerance:.2g}"
        verdict = "FAILED" if passed + skipped < len(own) else verdict + f", {skipped} skipped" * bool(skipped)
        checks._summary.append([record.name, role, number(passed), number(len(own)), verdict])
        checks += own
    if everything:
        checks += [Outcome(error.plugin, "loading", "error", error.cause) for error in loading.registry().errors]
        checks += [Outcome(each.plugin, "loading", "skipped", each.cause) for each in loading.registry().unavailable]
    return checks
