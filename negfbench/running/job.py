"""A whole job: each solver's run, its spectrum, and the files beside them."""

from dataclasses import dataclass
from pathlib import Path

from ..arguments import Progress
from ..host.files import user_path
from ..host.threads import fair_threads
from ..inputs.sources import holds_integrals, source_name
from ..propagating.health import BlowUp
from ..propagating.run import Run
from ..registry.records import DEFAULT_EQUATIONS, TWO_TIME_EQUATIONS
from .plans import Plan
from .request import Request
from .side_files import side_files, write_side_files
from .solvers import solvers_asked_for
from .solving import solve_part
from .works import COMPANIONS, Part, plan_parts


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
        notes=_notes(request, parts),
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


def _notes(request: Request, parts: list[Part]) -> list[str]:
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
    notes += dict.fromkeys(_choice(part) for part in parts if part.work.settings.get("propagator") is None)
    return notes


def _choice(part: Part) -> str:
    solver = part.work.plan.propagator
    if solver.equations == DEFAULT_EQUATIONS:
        return f"{solver.name} is the cheapest GKBA solver that fits; --propagator names another"
    return f"the job chose {solver.name} ({solver.summary}), which is not the GKBA; --propagator names another"
