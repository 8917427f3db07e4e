"""Turn the OLD and NEW of `versus` into entrants, and the workloads into contests between them."""

import contextlib
import io
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from ..errors import InputError, unknown_name
from ..evaluating.eligible import DEFAULT_KERNEL, single_kernel
from ..inputs.kernel_files import names_a_file, split_options
from ..model.validation import MOST_ORBITALS
from ..propagating.posing import MOST_STEPS
from ..registry.loading import registry
from ..timing.entrant import Entrant
from ..timing.failure import Failure
from ..timing.plugin import Plugin, installed_plugin
from .cells import RunCell
from .conditions import Conditions
from .conformance import first_fault
from .plan import whole_numbers
from .revisions import project_of
from .run_contest import Rules, RunContest
from .run_studies import established

ROLES = ("kernel", "propagator")
DEFAULT_STEPS = 40


@dataclass(frozen=True)
class Side:
    label: str
    name: str
    revision: str | None

    @property
    def plugin(self) -> str:
        """The name without its options."""
        return self.name if self.name in registry().records["propagator"] else split_options(self.name)[0]


def parse_side(text: str) -> Side:
    """NAME or NAME@REVISION. A registered name wins, and a revision may hold an @ of its own."""
    text = os.fspath(text) if isinstance(text, os.PathLike) else text
    if not isinstance(text, str):
        raise InputError(f"versus takes names such as 'gemm' or 'gemm@HEAD', got {text!r}")
    known = [name for role in ROLES for name in registry().records[role]]
    if text in known:
        return Side(text, text, None)
    if prefixes := [name for name in known if text.startswith(f"{name}@")]:
        name = max(prefixes, key=len)
        return Side(text, name, text[len(name) + 1 :])
    name = text.partition("@")[0]
    if names_a_file(name) and name != text and not os.path.isfile(text):
        raise InputError(f"only installed plugins have revisions; save the old file with `git show REVISION:{name}`")
    if names_a_file(text):
        return Side(text, text, None)
    if split_options(name)[1]:
        return Side(text, name, text.partition("@")[2] or None)
    for error in (*registry().errors, *registry().unavailable):
        if error.plugin == name:
            raise InputError(f"{name!r} is unavailable: {error}")
    raise unknown_name("kernel or propagator", name, known)


def shared_role(sides: Sequence[Side], wants_runs: bool) -> str:
    def plays(side: Side, role: str) -> bool:
        only_a_kernel = names_a_file(side.name) or bool(split_options(side.name)[1])
        return side.name in registry().records[role] or (role == "kernel" and only_a_kernel)

    roles = [role for role in ROLES if all(plays(side, role) for side in sides)]
    if not roles:
        raise InputError(f"of {sides[0].name} and {sides[1].name}, one is a kernel and one a propagator")
    role = roles[-1] if wants_runs else roles[0]
    if role == "kernel":
        for side in sides:
            single_kernel(side.name)
    return role


def entrants_of(sides: Sequence[Side], role: str, conditions: Conditions) -> list[Entrant]:
    """Beside a revision, a bare name of the same project means its working tree, however it is installed."""
    projects = {side: project_of(role, side.plugin) for side in sides if side.revision is not None}
    for side in sides:
        if projects and side not in projects:
            with contextlib.suppress(InputError):
                if (project := project_of(role, side.plugin)) in projects.values():
                    projects[side] = project
    entrants = []
    for side in sides:
        interpreter = projects[side].interpreter(side.revision) if side in projects else None
        entrants.append(Entrant(side.label, installed_plugin(role, side.name), conditions.worker(interpreter)))
    return entrants


def run_contests(
    entrants: Sequence[Entrant],
    case_name: str,
    sizes: Sequence[int] | None,
    steps: Sequence[int] | None,
    conditions: Conditions,
) -> list[RunContest]:
    """Each side must pass its conformance checks, and agree with the established solver of its equations.

    Where NEW is that solver itself, it must agree with OLD.
    """
    case, (old, new) = registry().find("case", case_name), entrants
    records = {entrant: registry().find("propagator", entrant.plugin.name) for entrant in entrants}
    peers = {}
    for entrant, record in records.items():
        if (first := established(record)) is not record:
            peers[entrant] = conditions.entrant("propagator", first.name)
    if new not in peers and records[old].equations == records[new].equations:
        peers[new] = old

    @cache
    def fault_of(entrant: Entrant) -> Failure | None:
        if getattr(entrant.worker, "interpreter", None):
            found: Failure | None = entrant.worker.call(_fault_by_own_checks, entrant.plugin)
            return found
        return first_fault(records[entrant], conditions.timeout)

    def admit(entrant: Entrant, cell: RunCell) -> float:
        if fault := fault_of(entrant):
            if peers.get(new) is entrant:
                del peers[new]
            raise fault
        return 1.0

    rules = Rules(case, installed_plugin("kernel", DEFAULT_KERNEL), conditions.run_limit, peers, admit)
    contests = []
    for size in whole_numbers("a size", case.size if sizes is None else sizes, MOST_ORBITALS):
        for count in whole_numbers("a step count", DEFAULT_STEPS if steps is None else steps, MOST_STEPS):
            place: dict[str, Any] = {"case": case.name, "study": "steps", "size": size, "steps": count, "dt": case.dt}
            blanks = {entrant: RunCell(propagator=entrant.label, status="ok", **place) for entrant in entrants}
            contests.append(RunContest(blanks, rules))
    return contests


def _fault_by_own_checks(plugin: Plugin) -> Failure | None:
    """Another revision is checked by its own command line, the only way that every release offers."""
    plugin.find("propagator")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        import_module("negfbench.cli").main(["check", f"--propagators={plugin.name}", "--json"])
    for check in json.loads(output.getvalue())["checks"]:
        if check["status"] != "ok":
            return Failure(check["status"], f"{check['check']}: {check['detail']}")
    return None
