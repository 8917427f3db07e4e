"""Propagate a case, a case file or your own integrals, and save the run as HDF5, CSV and plots."""

import argparse
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..arguments import finite_number
from ..errors import InputError, PhysicsWarning
from ..host.files import user_path
from ..host.team import Team
from ..host.threads import fair_threads
from ..inputs.job import Job, Start
from ..inputs.sources import holds_integrals, source_name
from ..model.diagrams import SECOND_BORN
from ..propagating.driver import prepare_kernel
from ..propagating.health import BlowUp, advice, doubts
from ..propagating.observables import absorption, observe
from ..propagating.preparing import state_doubts
from ..propagating.stepping import Propagation
from ..propagating.trajectory import Run
from ..registry.records import DEFAULT_EQUATIONS, TWO_TIME_EQUATIONS
from ..reporting.run_report import run_summary, side_files, summary_table, write_run_files
from ..storing.checkpoints import EndedByPlugin, Stopped, run_with_checkpoints
from ..storing.hdf5 import replace_observables
from ..storing.resuming import resume
from .console import Failed, prints_to_stderr, progress_line, saved, show
from .outputs import Outputs
from .run_arguments import add_run_arguments
from .run_plans import Plan
from .run_works import COMPANIONS, Work, plan_works, solvers_asked_for


def configure(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    team = Team(arguments.comm)
    if arguments.checkpoint_every is not None:
        finite_number("--checkpoint-every", arguments.checkpoint_every)
    solvers, tags = solvers_asked_for(arguments.propagator, arguments.diagram)
    inputs = [user_path(arguments.case), arguments.state and Path(arguments.state)]
    with Outputs(arguments, inputs, team) as outputs, fair_threads(team):
        files = outputs.results(source_name(arguments.case), ".h5", tags, COMPANIONS)
        stems = [files.stem.with_name(files.stem.name + tag) for tag in tags]

        def reserve(job: Job, works: list[Work]) -> None:
            outputs.reserve(side_files(stems, [_spectra(job, work.plan) for work in works], files.stem))

        job, start, works = plan_works(arguments, solvers, files, outputs, reserve)
        propagations = [[_take_up(plan) for plan in work.plans()] for work in works]
        for work in works:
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


def _spectra(job: Job, plan: Plan) -> list[str]:
    spectra = ["absorption"] if job.kick else []
    return [*spectra, "spectral_function"] if plan.propagator.equations == TWO_TIME_EQUATIONS else spectra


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
        label = f"{plan.label} without the kick" if runs else plan.label
        # A second `auto` could pick another kernel.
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
    if job.kick and earlier and sigma and sigma.kernel != earlier.kernel:
        _require_exact_kernels(plan, earlier, sigma.approximate)
    watched = job.kick.operator if job.kick else None
    propagation = Propagation(plan.problem, plan.propagator, sigma, plan.stride, earlier, watched)
    propagation.settings |= plan.stored
    try:
        with progress_line(f"{job.name}, {label}", quiet=plan.problem.team.rank > 0) as progress:
            return run_with_checkpoints(
                propagation,
                plan.path,
                partial(observe, operators=job.observables, system=plan.problem.system),
                progress,
                interval,
            )
    except EndedByPlugin as end:
        raise Failed(str(end)) from None
    except Stopped as stop:
        raise Failed(f"{stop}; {plan.path} holds the run so far, and --resume goes on", 128 + stop.number) from None
    except OSError as error:
        cause = error.strerror or error
        raise Failed(
            f"cannot write {plan.path}: {cause}; any earlier checkpoint is intact, and --resume goes on"
        ) from None


def _require_exact_kernels(plan: Plan, earlier: Run, is_approximate: bool) -> None:
    """A spectrum is the small difference of two runs, in which a kernel's error cancels only if both have the same."""
    if is_approximate or "kernel_error" in earlier.settings:
        raise InputError(
            f"cannot resume {plan.path} with the kernel {plan.kernel}: a spectrum must keep to {earlier.kernel}, "
            "as one of the two is approximate; leave out --kernel, or start anew with --force"
        )


def _warn(plan: Plan, doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(f"{plan.label}: {doubt}", PhysicsWarning, stacklevel=1)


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
    plan = works[0].plan
    if holds_integrals(arguments.case) and not plan.problem.system.spin_orbitals:
        notes.append("it is taken as a closed shell, of spin 0; --spin chooses another")
    if works[0].picked and plan.propagator.equations == DEFAULT_EQUATIONS and plan.problem.diagram == SECOND_BORN:
        notes.append(f"{plan.propagator.name} is the cheapest GKBA solver that fits; --propagator names another")
    show(arguments, facts, [*filter(None, ["\n".join(notes)]), summary_table(job.name, runs), saved(paths)])
