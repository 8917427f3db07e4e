"""Propagate a case, a case file or your own integrals, and save the run as HDF5, CSV and plots."""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError, PhysicsWarning
from ..host.files import user_path
from ..host.team import Team
from ..host.threads import fair_threads
from ..inputs.job import Job, Start
from ..inputs.sources import load_job, source_name
from ..model.validation import finite_number
from ..propagating.driver import prepare_kernel
from ..propagating.health import BlowUp, advice, doubts
from ..propagating.observables import absorption, observe
from ..propagating.posing import require_trajectories_fit
from ..propagating.preparing import state_doubts
from ..propagating.stepping import Propagation
from ..propagating.trajectory import Run
from ..registry.loading import cases
from ..reporting.run_report import run_summary, side_files, summary_table, write_run_files
from ..storing.checkpoints import Stopped, run_with_checkpoints
from ..storing.hdf5 import load_settings, replace_observables
from ..storing.resuming import resume
from .console import (
    Failed,
    prints_to_stderr,
    progress_line,
    saved,
    show,
)
from .outputs import Names, Outputs
from .run_arguments import add_run_arguments
from .run_plans import Plan, plan_run, plan_unkicked
from .run_settings import GRID, ORIGINS, Settings
from .run_states import Origin, prepared_origin, stored_origin


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


@dataclass(frozen=True)
class Work:
    """One propagator's part: its run, and for a spectrum the same without the kick."""

    plan: Plan
    unkicked: Plan | None
    picked: bool
    """Whether nobody named the propagator."""
    steps_given: bool
    origin: Origin | None

    def plans(self) -> list[Plan]:
        return [self.plan, self.unkicked] if self.unkicked else [self.plan]


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    if arguments.checkpoint_every is not None:
        finite_number("--checkpoint-every", arguments.checkpoint_every)
    named = list(dict.fromkeys(arguments.propagator or [None]))
    tags = [f"-{name}" for name in named] if len(named) > 1 else [""]
    inputs = [user_path(arguments.case), arguments.state and Path(arguments.state)]
    with Outputs(arguments, inputs, team) as outputs, fair_threads(team):
        files = outputs.results(source_name(arguments.case), ".h5", tags)
        job, start, works = _prepare(arguments, named, files, outputs)
        stems = [files.stem.with_name(files.stem.name + tag) for tag in tags]
        spectra = [
            ["absorption"] * bool(job.kick) + ["spectral_function"] * (work.plan.propagator.equations == "kbe")
            for work in works
        ]
        outputs.reserve(side_files(stems, spectra, files.stem))
        propagations = [[_take_up(plan) for plan in work.plans()] for work in works]
        for work in works:
            if work.origin and work.origin.fresh and team.rank == 0:
                work.origin.state.save(work.origin.path)
            _warn(work.plan, [*(state_doubts(work.origin.state) if work.origin else ()), *work.plan.unresolved()])
        end = works[0].plan.problem.dt * works[0].plan.problem.steps
        # Whoever gives the steps may be running in pieces.
        for event in job.schedule.missed_by(end, wholly=works[0].steps_given):
            warnings.warn(f"the run ends at t = {end:g}, before {event}; take more steps", PhysicsWarning, stacklevel=1)

        blow_ups: list[str] = []
        with prints_to_stderr(arguments.json):
            runs = [_do(work, propagations.pop(0), job, arguments.checkpoint_every, blow_ups) for work in works]
        if team.rank == 0:
            paths = [plan.path for work in works for plan in work.plans()]
            paths += [work.origin.path for work in works if work.origin and "equilibrium" in work.plan.stored]
            paths += write_run_files(runs, stems, files.stem, outputs.place)
            _report(arguments, job, start, works, runs, paths)
    if blow_ups:
        raise Failed("; ".join(blow_ups))
    return 0


def _prepare(
    arguments: argparse.Namespace, named: list[str | None], files: Names, outputs: Outputs
) -> tuple[Job, Start, list[Work]]:
    stored = [
        load_settings(path) if resumed else {} for path, resumed in zip(files.results, files.resumed, strict=True)
    ]
    # A run that had not begun when the job was stopped goes on the grid of those that had.
    begun = next(filter(None, stored), {})
    stored = [each or {name: begun.get(name) for name in (*GRID, *ORIGINS)} for each in stored]
    size = begun.get("size") if arguments.size is None and arguments.case in cases() else arguments.size
    job = load_job(arguments.case, size, arguments.symmetry, arguments.order)
    given = {name: getattr(arguments, name) for name in (*GRID, *ORIGINS, "kernel")} | {
        "options": dict(arguments.option)
    }
    settings = [
        Settings(given | {"propagator": name}, job.stated, each) for name, each in zip(named, stored, strict=True)
    ]
    copies = len(settings) + bool(job.kick)
    require_trajectories_fit(job.size, copies * settings[0].fewest_points(job), outputs.team)
    kind, switching = settings[0].origin(), settings[0].schedule(job).switching
    if kind and switching and switching.duration:
        raise InputError("a correlated state has its correlations already; leave out --switch-on or switching.duration")
    shared = stored_origin(job.start(True), Path(settings[0].get("state"))) if kind == "state" else None
    if shared:
        outputs.protect(shared.path)
        settings = [replace(each, state_of=shared.state.settings.get("propagator")) for each in settings]
    settings[0].require_all_taken([propagator for each in settings for propagator in each.candidates()])

    start, works = Start(shared.setup) if shared else job.start(bool(kind)), []
    for each, path in zip(settings, files.results, strict=True):
        origin = prepared_origin(start, each, _beside(path, "state"), outputs) if kind == "equilibrium" else shared
        setup = origin.setup if origin else start.setup
        plan, unkicked = plan_run(job, setup, each, path, outputs.team), None
        if job.kick and plan.problem.dt * plan.problem.steps > job.kick.time:
            beside = _beside(path, "unkicked")
            unkicked = plan_unkicked(plan, job, setup, each, beside, outputs.further_result(beside))
        works.append(Work(plan, unkicked, each.get("propagator") is None, each.get("steps") is not None, origin))
    return job, start, works


def _beside(path: Path, what: str) -> Path:
    return path.with_name(f"{path.name.removesuffix('.h5') if path.suffix else path.name + '.out'}-{what}.h5")


def _take_up(plan: Plan) -> tuple[Plan, Run | None]:
    """The plan from its checkpoint on, and the trajectory up to there."""
    if not plan.resumed:
        return plan, None
    problem, earlier = resume(plan.problem, plan.propagator, plan.stride, plan.path)
    return replace(plan, problem=problem), earlier


def _do(work: Work, parts: list[tuple[Plan, Run | None]], job: Job, interval: float | None, blow_ups: list[str]) -> Run:
    team, runs = work.plan.problem.team, list[Run]()
    if work.unkicked and not work.unkicked.resumed and team.rank == 0:
        # What --force replaces must not be taken for this run's by a later --resume.
        work.unkicked.path.unlink(missing_ok=True)
    for plan, earlier in parts:
        label = plan.propagator.name + " without the kick" * bool(runs)
        # A second race could pick another kernel.
        plan = replace(plan, kernel=runs[0].kernel) if runs else plan
        try:
            runs.append(_execute(plan, earlier, job, label, interval))
        except BlowUp as blow_up:
            blow_up.advice = advice(blow_up.run, plan.problem, plan.propagator, plan.schedule)
            blow_ups.append(f"{label}: {blow_up}; {plan.path} holds the run up to there")
            return runs[0] if runs else blow_up.run
    run = runs[0]
    if job.kick and work.unkicked and team.rank == 0:
        spectrum, of_spectrum = absorption(run, runs[1], job.kick)
        _warn(work.plan, of_spectrum)
        if spectrum is not None:
            run = replace(run, observables=run.observables | {"absorption": spectrum})
            replace_observables(run, work.plan.path)
    if team.rank == 0:
        _warn(work.plan, doubts(run, work.plan.problem, work.plan.propagator, work.plan.schedule))
    return run


def _execute(plan: Plan, earlier: Run | None, job: Job, label: str, interval: float | None) -> Run:
    sigma = prepare_kernel(plan.propagator, plan.kernel, plan.problem)
    watched = job.kick.operator if job.kick else None
    propagation = Propagation(plan.problem, plan.propagator, sigma, plan.stride, earlier, watched)
    propagation.settings |= plan.stored
    try:
        with progress_line(f"{job.name}, {label}", quiet=plan.problem.team.rank > 0) as progress:
            return run_with_checkpoints(
                propagation, plan.path, partial(observe, operators=job.observables), progress, interval
            )
    except Stopped as stop:
        raise Failed(f"{stop}; {plan.path} holds the run so far, and --resume goes on", 128 + stop.number) from None
    except OSError as error:
        cause = error.strerror or error
        raise Failed(
            f"cannot write {plan.path}: {cause}; any earlier checkpoint is intact, and --resume goes on"
        ) from None


def _warn(plan: Plan, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(f"{plan.propagator.name}: {doubt}", PhysicsWarning, stacklevel=1)


def _report(
    arguments: argparse.Namespace, job: Job, start: Start, works: list[Work], runs: list[Run], paths: list[Path]
) -> None:
    notes = list(start.setup.system.notes)
    facts: dict[str, Any] = {"runs": [run_summary(each) for each in runs], "notes": notes}
    paths = [path for path in paths if path.exists()]
    facts["files"] = [str(path) for path in paths]
    if start.ground_state:
        facts["hartree_fock_energy"] = start.ground_state.energy
        notes.append(f"Hartree-Fock energy {start.ground_state.energy:.10f}, a stable minimum")
    notes += dict.fromkeys(work.origin.note() for work in works if work.origin)
    if works[0].picked and works[0].plan.propagator.equations == "gkba":
        notes.append(
            f"{works[0].plan.propagator.name} is the cheapest GKBA solver that fits; --propagator names another"
        )
    show(arguments, facts, [*filter(None, ["\n".join(notes)]), summary_table(job.name, runs), saved(paths)])
