"""Run one part of a job until it has its answer: for longer, with a finer step, or with another solver."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arguments import Progress
from ...errors import InputError
from ...model.validation import Array
from ..inputs.job import Job
from ..spectra.absorption import GO_ON
from ..spectra.observables import LINES, SPECTRA, Spectra, kicked_spectra, kind_and_kick, observe, transport
from ..spectra.two_time import two_time_doubts
from ..trajectory import OCCUPATION_SLACK, occupation_excess
from .health import BlowUp, doubts, needs_finer_step
from .parts import Part
from .plans import RunPlan, execute, take_up
from .preparing import state_doubts
from .problems import require_fit
from .run import Run, load_group, rewrite_run

MOST_REFINEMENTS = 3
# By the propagator's own estimate, for all runs of a spectrum that goes on unasked.
LONGEST_SECONDS = 1800


@dataclass
class Outcome:
    runs: list[Run]
    spectra: Spectra
    failure: tuple[RunPlan, BlowUp] | None = None


def solve_part(part: Part, progress: Progress | bool | None, checkpoint_every: float | None) -> Outcome:
    """Return the outcome of the part's last work. Its first run is the result, and holds the spectra."""
    refinements = 0
    while True:
        if not refinements:
            _warn_in_advance(part)
        outcome = _with_sharp_lines(part, progress, checkpoint_every)
        if refinements < MOST_REFINEMENTS and _is_too_coarse(part, outcome) and part.refine():
            refinements += 1
            continue
        if part.is_picked and not outcome.failure:
            outcome.failure = _instability(part, outcome)
        if not (part.is_picked and outcome.failure):
            break
        blow_up, refinements = outcome.failure[1], 0
        if not part.go_on(f"after t = {blow_up.run.times[-1]:g}, {blow_up.cause}"):
            others = f" ({'; '.join(each.partition(';')[0] for each in part.passed_over)})" if part.passed_over else ""
            blow_up.advice = f"no other solver is left{others}; end the run earlier, or name one with --propagator"
            break
    if not outcome.failure:
        _finish(part, outcome)
    return outcome


def _warn_in_advance(part: Part) -> None:
    plan, origin = part.work.plan, part.work.origin
    # A solver that was picked is given up on such a state.
    if origin and not (part.is_picked and occupation_excess(origin.state.rho) > OCCUPATION_SLACK):
        _warn(part, state_doubts(origin.state, plan.propagator, plan.problem.system))
    _warn(part, plan.unresolved())


def _with_sharp_lines(part: Part, progress: Progress | bool | None, checkpoint_every: float | None) -> Outcome:
    """Carry out the present work, and double its length while its spectrum asks for that and its bound allows."""
    work, job, team = part.work, part.job, part.outputs.team
    plans, most_steps = work.plans, work.grid.most_steps or 0
    for plan in plans[1:] if team.rank == 0 else ():
        if plan.path and not plan.resumed:
            # What this job replaces must not be taken for its own by a later --resume.
            plan.path.unlink(missing_ok=True)
    while True:
        steps = plans[0].problem.steps
        outcome, going_on = _run_all(part, plans, steps < most_steps, progress, checkpoint_every)
        if outcome.failure and plans[0].must_stay_physical and not part.is_picked:
            # A solver that was named has failed only in the time that we added, so it ends where it was still sound.
            most_steps = steps // 2
            plans = [_with_steps(plan, most_steps, most_steps) for plan in work.plans]
            continue
        if outcome.failure or len(plans) == 1:
            return outcome
        outcome.spectra = kicked_spectra(outcome.runs, job.spectra, _is_at_rest(part), must_be_sharp=most_steps > 0)
        wanted = 0 < 2 * steps <= most_steps and outcome.spectra.needs_more_time
        if not all(team.everyone(wanted and _can_afford(_with_steps(plans[0], 2 * steps, most_steps), len(plans)))):
            return outcome
        plans = [
            replace(each, problem=replace(each.problem, steps=2 * steps), must_stay_physical=True) for each in going_on
        ]


def _run_all(
    part: Part, plans: list[RunPlan], may_go_on: bool, progress: Progress | bool | None, checkpoint_every: float | None
) -> tuple[Outcome, list[RunPlan]]:
    """Return the runs, and if they `may_go_on`, their plans from where they have ended."""
    job, outcome, going_on = part.job, Outcome([], Spectra()), []
    operators = [kick.operator for kick in job.spectra.values()]
    watched = np.array(operators) if len(operators) > 1 else next(iter(operators), None)
    for plan in plans:
        first = outcome.runs[0] if outcome.runs and outcome.runs[0].kernel else None
        if first and (first.settings["kernel_selection"] or isinstance(plan.kernel, str)):
            # A second `auto` could pick another kernel.
            plan = replace(plan, kernel=first.kernel)
        taken_up, label = take_up(plan), f"{job.name}, {plan.label}"
        observed, meter = partial(_observed, job, taken_up), partial(transport, plan.problem, job.schedule)
        try:
            run, propagation = execute(taken_up, label, progress, checkpoint_every, observed, watched, meter)
        except BlowUp as blow_up:
            return Outcome([*outcome.runs, blow_up.run], Spectra(), (plan, blow_up)), []
        outcome.runs.append(run)
        plan = replace(plan, kernel=run.kernel) if run.settings["kernel_selection"] else plan
        if may_go_on and plan.path:
            going_on.append(replace(plan, resumed=load_group(plan.path, "checkpoint") is not None))
        elif may_go_on:
            state, team = propagation.state(), plan.problem.team
            state, extras = team.everyone(None if team.rank else (state, run.extras))[0]
            if state is not None:
                checkpoint = {**extras, **state} if state else None
                problem = replace(plan.problem, start=plan.problem.steps, checkpoint=checkpoint)
                plan = replace(plan, problem=problem, earlier=run)
            going_on.append(plan)
        del propagation, taken_up
    return outcome, going_on


def _observed(job: Job, plan: RunPlan, run: Run) -> dict[str, Array]:
    """Return what is derived from a run. One that is resumed but gains no step keeps the spectra that it had."""
    found = observe(run, job.observables, plan.problem)
    found |= transport(plan.problem, job.schedule, run.times, run.rho, run.correlation_energy)
    if plan.earlier and len(plan.earlier.times) == len(run.times):
        stored = plan.earlier.observables
        found |= {name: stored[name] for name in stored if kind_and_kick(name)[0] in (*SPECTRA, *LINES)}
    return found


def _with_steps(plan: RunPlan, steps: int, most_steps: int) -> RunPlan:
    """Return the plan from its start, for another length."""
    problem, stored = replace(plan.problem, steps=steps), plan.stored | {"most_steps": most_steps}
    return replace(plan, problem=problem, stored=stored, resumed=False)


def _can_afford(plan: RunPlan, copies: int) -> bool:
    try:
        require_fit(plan.problem, plan.propagator, plan.stride, copies * plan.problem.team.size)
    except InputError:
        return False
    return copies * plan.seconds() <= LONGEST_SECONDS


def _is_at_rest(part: Part) -> bool:
    """Tell whether nothing but its kicks takes the job out of the state that its solver has prepared."""
    schedule, is_prepared = part.job.schedule, part.work.settings.origin() == "equilibrium"
    return is_prepared and not (schedule.pulses or schedule.quenches or schedule.switching or part.start.confined)


def _is_too_coarse(part: Part, outcome: Outcome) -> bool:
    plan = part.work.plan
    if not (part.work.grid.may_refine and plan.propagator.order and plan.schedule):
        return False
    return bool(
        plan.problem.team.everyone(needs_finer_step(outcome.runs[-1], plan.problem, plan.propagator, plan.schedule))[0]
    )


def _instability(part: Part, outcome: Outcome) -> tuple[RunPlan, BlowUp] | None:
    """Return the failure of a state at rest that has responded as none can."""
    doubt = next((each for each in outcome.spectra.doubts if each.is_unstable and _is_at_rest(part)), None)
    cause = part.outputs.team.everyone(doubt and doubt.cause)[0]
    return (part.work.plan, BlowUp(outcome.runs[0], cause, "try another solver")) if cause else None


def _finish(part: Part, outcome: Outcome) -> None:
    """Give the first run its spectra, and say what is still in doubt."""
    plan, run = part.work.plan, outcome.runs[0]
    end = float(run.times[-1])
    for doubt in outcome.spectra.doubts:
        if doubt.mend == GO_ON:
            bound = f"a default run ends at its bound, t = {end:g}, so " if part.work.grid.most_steps else ""
            doubt = doubt._replace(mend=f"{bound}go on with --until {2 * end:g}" + (" --resume" if plan.path else ""))
        _warn(part, [str(doubt)])
    has_none = not any(len(each) for each in outcome.spectra.observables.values())
    spectra = outcome.spectra.observables | (run.observables if has_none else {})
    outcome.runs[0] = run = replace(run, observables=run.observables | spectra)
    if outcome.spectra.observables and plan.path and part.outputs.team.rank == 0:
        rewrite_run(run, plan.path)
    _warn(part, doubts(run, plan.problem, plan.propagator, plan.schedule) or two_time_doubts(run))


def _warn(part: Part, found: list[str]) -> None:
    for doubt in found:
        part.warn(f"{part.work.plan.label}: {doubt}")
