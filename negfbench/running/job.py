"""A whole job: each solver's run, its spectrum, and the files beside them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..arguments import Progress
from ..errors import PhysicsWarning
from ..host.files import user_path
from ..host.threads import fair_threads
from ..inputs.job import Job, Start
from ..inputs.sources import holds_integrals, source_name
from ..model.diagrams import SECOND_BORN
from ..propagating.health import BlowUp, doubts
from ..propagating.observables import absorption, observe
from ..propagating.preparing import state_doubts
from ..propagating.run import Run
from ..propagating.run_file import rewrite_run
from ..propagating.two_time import two_time_doubts
from ..registry.records import DEFAULT_EQUATIONS, TWO_TIME_EQUATIONS
from .executing import execute, take_up
from .plans import Plan
from .request import Request
from .side_files import side_files, write_side_files
from .works import COMPANIONS, Work, plan_works, solvers_asked_for


@dataclass(frozen=True, kw_only=True)
class FinishedJob:
    name: str
    runs: list[Run]
    blow_ups: list[tuple[Plan, BlowUp]]
    notes: list[str]
    files: list[Path]
    hartree_fock_energy: float | None


def run_job(request: Request, progress: Progress | bool | None) -> FinishedJob:
    """A solver that blows up does not keep the others from running."""
    team, state = request.team, request.given["state"]
    solvers, tags = solvers_asked_for(request.propagators, request.diagrams)
    with request.saving.outputs(team, [user_path(request.case), state and Path(state)]) as outputs, fair_threads(team):
        files = (
            outputs.results(source_name(request.case), ".h5", tags, COMPANIONS) if request.saving.has_files else None
        )

        def reserve(job: Job, works: list[Work]) -> None:
            if files:
                outputs.reserve(side_files(files.stem, tags, [_spectra(job, work.plan) for work in works]))

        job, start, works = plan_works(request, solvers, files, outputs, reserve)
        waiting = [[take_up(plan) for plan in work.plans()] for work in works]
        _warn_in_advance(job, works)
        blow_ups: list[tuple[Plan, BlowUp]] = []
        # Each checkpoint is let go as soon as its run is over.
        runs = [_run_with_spectrum(waiting.pop(0), job, request, progress, blow_ups) for _ in works]
        paths = [plan.path for work in works for plan in work.plans()]
        paths += [work.origin.path for work in works if work.origin and "equilibrium" in work.plan.stored]
        if files and team.rank == 0:
            paths += write_side_files(runs, files.stem, tags, outputs.place)
    return FinishedJob(
        name=job.name,
        runs=runs,
        blow_ups=blow_ups,
        notes=_notes(request, start, works),
        files=[path for path in paths if path and path.exists()],
        hartree_fock_energy=start.ground_state.energy if start.ground_state else None,
    )


def _spectra(job: Job, plan: Plan) -> list[str]:
    spectra = ["absorption"] if job.kick else []
    return [*spectra, "spectral_function"] if plan.propagator.equations == TWO_TIME_EQUATIONS else spectra


def _warn_in_advance(job: Job, works: list[Work]) -> None:
    for work in works:
        if work.origin:
            _warn(work.plan, state_doubts(work.origin.state, work.plan.propagator, work.plan.problem.system))
        _warn(work.plan, work.plan.unresolved())
    end = works[0].plan.problem.dt * works[0].plan.problem.steps
    # Whoever gives the steps may be running in pieces.
    for event in job.schedule.missed_by(end, wholly=works[0].steps_given):
        warnings.warn(f"the run ends at t = {end:g}, before {event}; take more steps", PhysicsWarning, stacklevel=1)


def _run_with_spectrum(
    plans: list[Plan], job: Job, request: Request, progress: Progress | bool | None, blow_ups: list[tuple[Plan, BlowUp]]
) -> Run:
    """The second of the plans, if there is one, is the first without its kick."""
    kicked, is_first_rank = plans[0], request.team.rank == 0
    if is_first_rank and len(plans) > 1 and plans[1].path and not plans[1].resumed:
        # What --force replaces must not be taken for this run's by a later --resume.
        plans[1].path.unlink(missing_ok=True)
    runs: list[Run] = []
    observed = partial(observe, operators=job.observables, system=kicked.problem.system)
    operator, interval = job.kick.operator if job.kick else None, request.saving.checkpoint_every
    for plan in plans:
        if runs and (runs[0].settings["kernel_selection"] or isinstance(plan.kernel, str)):
            # A second `auto` could pick another kernel.
            plan = replace(plan, kernel=runs[0].kernel)
        try:
            runs.append(execute(plan, f"{job.name}, {plan.label}", progress, interval, observed, operator))
        except BlowUp as blow_up:
            blow_ups.append((plan, blow_up))
            return runs[0] if runs else blow_up.run
    run = runs[0]
    if job.kick and len(runs) > 1:
        spectrum, of_spectrum = absorption(run, runs[1], job.kick)
        _warn(kicked, of_spectrum)
        run = replace(run, observables=run.observables | spectrum)
        if spectrum and kicked.path and is_first_rank:
            rewrite_run(run, kicked.path)
    _warn(kicked, doubts(run, kicked.problem, kicked.propagator, kicked.schedule) or two_time_doubts(run))
    return run


def _warn(plan: Plan, doubts: Iterable[str]) -> None:
    for doubt in doubts if plan.problem.team.rank == 0 else ():
        warnings.warn(f"{plan.label}: {doubt}", PhysicsWarning, stacklevel=1)


def _notes(request: Request, start: Start, works: list[Work]) -> list[str]:
    notes, plan = list(start.setup.system.notes), works[0].plan
    if start.ground_state:
        notes.append(f"Hartree-Fock energy {start.ground_state.energy:.10f}, a stable minimum")
    notes += dict.fromkeys(work.origin.note() for work in works if work.origin)
    if holds_integrals(request.case) and not plan.problem.system.spin_orbitals:
        notes.append("it is taken as a closed shell, of spin 0; --spin chooses another")
    if works[0].picked and plan.propagator.equations == DEFAULT_EQUATIONS and plan.problem.diagram == SECOND_BORN:
        notes.append(f"{plan.propagator.name} is the cheapest GKBA solver that fits; --propagator names another")
    return notes
