"""`negfbench run`, from Python."""

import os
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from ..arguments import Progress
from ..errors import InputError
from ..host.team import Team
from ..inputs.sources import Reading
from ..storing.checkpoints import passing_signals_on
from .executing import require_progress
from .job import run_job
from .request import Request, Saving, given_settings, names_of


def run_case(
    case: str | PathLike[str],
    *,
    propagator: str | Sequence[str] | None = None,
    diagram: str | Sequence[str] | None = None,
    kernel: Any = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    until: float | None = None,
    dt: float | None = None,
    stride: int | None = None,
    switch_on: float | None = None,
    equilibrium: Mapping[str, Any] | bool | None = None,
    state: str | PathLike[str] | None = None,
    size: int | None = None,
    symmetry: int | None = None,
    order: str | None = None,
    spin_orbitals: bool = False,
    spinors: bool = False,
    spin: int | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    checkpoint_every: float | None = None,
    comm: Any = None,
    progress: Progress | bool = True,
) -> Any:
    """Run a case file, a file of integrals or a named case, as `negfbench run` does, and return the `Run`.

    The keywords are the command's options, and its messages name them as the command does. `equilibrium` is True,
    False for a sudden start, or options such as {"beta": 20}. `options` are the propagator's own. Several propagators
    or diagrams give a list of runs. Spectra and their lines are in each run's `observables` and its `plot`.

    Files are written only with `out`: the run with its checkpoints, and its tables and plots. After a kill, the same
    call with `resume=True` goes on. `progress` draws a bar in a terminal or notebook, or is a function of (done,
    total). If a solver blows up, `BlowUp` is raised once all have run.

    The others are these. `kernel`, `diagram`, `dt`, `steps` and `stride` are as in `propagate`. `until` is the time at
    which the run ends, `switch_on` the time over which correlations rise, `state` the file of a saved state, and `size`
    the N_b of a named case. `symmetry`, `order`, `spin_orbitals`, `spinors` and `spin` say how to read a file of
    integrals. `force`, `checkpoint_every` and `comm` are as in `propagate` too.

    >>> run = nb.run_case("hubbard", size=2, steps=10, out="dimer.h5", resume=True)
    >>> run.settings["steps_done"]
    10
    """
    if not isinstance(case, str | PathLike):
        mend = "for a System, use `propagate`, or save it first"
        raise InputError(f"case must be a name or a file, got {type(case).__name__}; {mend}")
    require_progress(progress)
    request = Request(
        case=os.fspath(case),
        size=size,
        reading=Reading(symmetry, order, spin_orbitals, spinors, spin),
        propagators=names_of("propagator", propagator),
        diagrams=names_of("diagram", diagram),
        given=given_settings(steps, until, dt, stride, switch_on, equilibrium, state, kernel, options),
        saving=Saving.checked(out, resume, force, checkpoint_every),
        team=Team(comm),
    )
    with passing_signals_on():
        job = run_job(request, progress)
    if job.blow_ups:
        _, first = job.blow_ups[0]
        raise first
    return job.runs if len(job.runs) > 1 else job.runs[0]
