"""A whole job, as `negfbench run` and `run_case` do it: each solver's run, its spectrum, and the files beside them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ...arguments import Progress
from ...errors import InputError
from ...host.files import user_path
from ...host.ranks import Team
from ...host.threads import fair_threads
from ...model.cells import MOMENTUM
from ...registry.records import DEFAULT_EQUATIONS, TWO_TIME_EQUATIONS
from ..inputs.sources import Reading, holds_integrals, source_name
from .checkpoints import passing_signals_on
from .files import side_files, write_side_files
from .health import BlowUp
from .parts import COMPANIONS, Part, plan_parts
from .plans import RunPlan, require_progress
from .run import Run
from .settings import JobRequest, Saving, given_settings, names_of
from .solvers import solvers_asked_for
from .solving import solve_part


@dataclass(frozen=True, kw_only=True)
class FinishedJob:
    name: str
    runs: list[Run]
    blow_ups: list[tuple[RunPlan, BlowUp]]
    notes: list[str]
    files: list[Path]
    hartree_fock_energy: float | None


def run_job(request: JobRequest, progress: Progress | bool | None) -> FinishedJob:
    """A solver that blows up does not keep the others from running."""
    team, state = request.team, request.given["state"]
    solvers, tags = solvers_asked_for(request.propagators, request.diagrams)
    with request.saving.outputs(team, [user_path(request.case), state and Path(state)]) as outputs, fair_threads(team):
        files = (
            outputs.results(source_name(request.case), ".h5", tags, COMPANIONS) if request.saving.has_files else None
        )
        # Whatever can be refused without the states is refused before any is prepared.
        parts = plan_parts(request, solvers, files, outputs)
        if files:
            outputs.reserve(side_files(files.stem, tags, [_spectra(part) for part in parts]))
        for step in (Part.require_preparable, Part.begin):
            for part in parts:
                step(part)
        _warn_of_missed_events(parts[0])
        outcomes = [solve_part(part, progress, request.saving.checkpoint_every) for part in parts]
        runs, works = [outcome.runs[0] for outcome in outcomes], [part.work for part in parts]
        paths = [plan.path for work in works for plan in work.plans]
        paths += [work.origin.path for work in works if work.origin and "equilibrium" in work.plan.stored]
        if files and team.rank == 0:
            paths += write_side_files(runs, files.stem, tags, outputs.place)
    ground_state = parts[0].start.ground_state
    return FinishedJob(
        name=parts[0].job.name,
        runs=runs,
        blow_ups=[outcome.failure for outcome in outcomes if outcome.failure],
        notes=_notes(request, parts, runs),
        files=[path for path in paths if path and path.exists()],
        hartree_fock_energy=ground_state.energy if ground_state else None,
    )


def _spectra(part: Part) -> list[str]:
    spectra = ["absorption"] if part.job.spectra else []
    return [*spectra, "spectral_function"] if part.work.plan.propagator.equations == TWO_TIME_EQUATIONS else spectra


def _warn_of_missed_events(part: Part) -> None:
    """Whoever gives the length may be running in pieces, so only what has not even begun is named."""
    end = part.work.grid.dt * part.work.grid.steps
    for event in part.job.schedule.not_begun_by(end):
        part.warn(f"the run ends at t = {end:g}, before {event}; take more steps")


def _notes(request: JobRequest, parts: list[Part], runs: list[Run]) -> list[str]:
    first, plan = parts[0], parts[0].work.plan
    notes = list(first.start.setup.system.notes)
    if first.start.ground_state:
        notes.append(f"Hartree-Fock energy {first.start.ground_state.energy:.10f}, a stable minimum")
    notes += dict.fromkeys(part.work.origin.note() for part in parts if part.work.origin)
    if holds_integrals(request.case) and not plan.problem.system.spin_orbitals:
        notes.append("it is taken as a closed shell, of spin 0; --spin chooses another")
    lacking = [part.work.plan.label for part in parts if not part.work.plan.propagator.equilibrium]
    if lacking and first.job.starts_at_rest and not first.work.settings.origin():
        notes.append(f"{lacking[0]} prepares no state at rest, so the job starts from Hartree-Fock")
    notes += dict.fromkeys(
        f"{part.work.plan.label} solved each of the {math.prod(plan.problem.system.cells or ())} momenta apart, with Σ "
        "by FFT in place of a kernel; its option momentum=false takes the dense path"
        for part, run in zip(parts, runs, strict=True)
        if run.settings.get(MOMENTUM)
    )
    notes += dict.fromkeys(f"passed over: {part.passed_first.partition(';')[0]}" for part in parts if part.passed_first)
    notes += dict.fromkeys(_choice(part) for part in parts if part.work.settings.get("propagator") is None)
    return notes


def _choice(part: Part) -> str:
    solver = part.work.plan.propagator
    if solver.equations == DEFAULT_EQUATIONS:
        return f"{solver.name} is the cheapest GKBA solver that fits; --propagator names another"
    return f"the job chose {solver.name} ({solver.summary}), which is not the GKBA; --propagator names another"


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
    request = JobRequest(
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
