"""Propagate with a package as of a git revision, which needs a process of its own."""

import math
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, PhysicsWarning
from ..evaluating.portable import PortableSystem
from ..harness.candidates import Candidate, timed_package
from ..harness.failure import Failure
from ..harness.proof import vouch_for
from ..harness.worker import Worker
from ..host.threads import thread_count
from ..model.state import State
from ..model.system import System
from .health import BlowUp
from .run import Run

ARRAYS = ("times", "rho", "energy", "correlation_energy")
NO_TIME_LIMIT = 1e9


def propagate_at_revision(candidate: Candidate, system: System, rho0: Any, arguments: Mapping[str, Any]) -> Run:
    """`arguments` are further ones of `propagate`."""
    checkout = candidate.checkout
    assert checkout
    with (
        tempfile.TemporaryDirectory() as folder,
        Worker(thread_count(), NO_TIME_LIMIT, math.inf, checkout.interpreter, holds_to_threads=False) as worker,
    ):
        if isinstance(rho0, State):
            rho0.save(start := Path(folder, "state.h5"))
        else:
            start = rho0
        try:
            parts, doubts, cause = worker.call(_propagate, PortableSystem.of(system), start, dict(arguments))
        except Failure as failure:
            raise InputError(f"{candidate.label}: {failure}") from None
        finally:
            vouch_for(checkout, worker.loaded_files())
    parts["settings"]["revision"] = checkout.commit
    if cause:
        raise BlowUp(Run(**parts), cause)
    for doubt in doubts:
        warnings.warn(doubt, PhysicsWarning, stacklevel=3)
    return Run(**parts)


def _propagate(system: PortableSystem, start: Any, arguments: dict[str, Any]) -> tuple[dict[str, Any], list[str], str]:
    """The parts of the run, its warnings, and the cause of any blow-up."""
    nb, cause = timed_package(), ""
    with warnings.catch_warnings(record=True, action="always", category=nb.PhysicsWarning) as caught:
        try:
            rho0 = nb.load_state(start) if isinstance(start, Path) else start
            run = nb.propagate(system.in_timed_package(), rho0, **arguments)
        except nb.BlowUp as blow_up:
            run, cause = blow_up.run, blow_up.cause
    parts = {name: getattr(run, name) for name in (*ARRAYS, "settings", "extras")}
    return parts, [str(each.message) for each in caught if each.category is nb.PhysicsWarning], cause
