"""From a request to the runs that it stands for."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..harness.candidates import spelling
from ..host.outputs import Outputs
from ..inputs.job import Job, Start
from ..inputs.sources import Reading, holds_integrals, load_job
from ..propagating.abilities import require_known_diagram, solved_diagram
from ..propagating.choosing import PROPAGATORS, settings_in_name
from ..propagating.problems import require_trajectories_fit
from ..propagating.run_file import load_settings
from ..registry.listings import cases, propagators
from ..registry.problem import Setup
from ..storing.outputs import Names
from .plans import Plan, plan_run, plan_unkicked
from .request import Request
from .settings import GRID, ORIGINS, Settings, find_propagator, with_name_taken_apart
from .states import Origin, find_state, prepared_origin, replace_lost_state, require_preparable, stored_origin

COMPANIONS = ("-state.h5", "-unkicked.h5")
"""What may follow the name of a run in those of its further results."""


class Solver(NamedTuple):
    """None leaves the choice to the case file or the defaults."""

    propagator: str | None
    diagram: str | None


@dataclass(frozen=True)
class Work:
    """One solver's part: its run, and for a spectrum the same without the kick."""

    plan: Plan
    unkicked: Plan | None
    picked: bool
    """Whether nobody named the propagator."""
    steps_given: bool
    origin: Origin | None

    def plans(self) -> list[Plan]:
        return [self.plan, self.unkicked] if self.unkicked else [self.plan]


def solvers_asked_for(names: list[str] | None, diagrams: list[str] | None) -> tuple[list[Solver], list[str]]:
    """Each propagator with each of the diagrams that it solves, and what tells their files apart."""
    names, diagrams = list(dict.fromkeys(names or [])), list(dict.fromkeys(diagrams or []))
    solvers = [Solver(name, None) for name in names] if names else [Solver(None, None)]
    for diagram in diagrams:
        require_known_diagram(diagram)
    if diagrams and not names:
        solvers = [Solver(None, diagram) for diagram in diagrams]
    elif diagrams:
        if len(names) == len(diagrams) == 1:
            # The name may hold another diagram.
            settings_in_name(find_propagator(names[0]), diagrams[0], None)
        chosen, solvers = [find_propagator(name).record for name in names], []
        for each in chosen:
            # One that makes no approximation runs once. Any other is refused here if it solves none of them.
            own = [diagram for diagram in diagrams if diagram in each.diagrams]
            solved: Sequence[str | None] = own or [solved_diagram(each, diagrams[0] if each.diagrams else None)]
            solvers += [Solver(each.name, diagram) for diagram in solved]
        for diagram in sorted(set(diagrams) - {solver.diagram for solver in solvers}):
            solved_diagram(chosen[0], diagram)
    tags = []
    for name, solved_one in solvers:
        tag = f"-{_as_part_of_a_file_name(str(name))}" if len(names) > 1 else ""
        tags.append(f"{tag}-{solved_one}" if len(diagrams) > 1 and solved_one else tag)
    if len(set(tags)) < len(tags):
        raise InputError("two of the propagators would write to files of one name; run them one at a time")
    return solvers, tags


def _as_part_of_a_file_name(name: str) -> str:
    if name in propagators():
        return name
    plugin, assignments, _ = spelling(name, PROPAGATORS, here=True)
    return re.sub(r"[^\w.+=-]+", "-", "-".join([Path(plugin).name.removesuffix(".py"), *assignments]))


def plan_works(
    request: Request,
    solvers: list[Solver],
    files: Names | None,
    outputs: Outputs,
    reserve: Callable[[Job, list[Work]], None],
) -> tuple[Job, Start, list[Work]]:
    """`reserve` may refuse the files that the works will write."""
    paths: Sequence[Path | None] = [None] * len(solvers)
    stored: list[dict[str, Any]] = [{} for _ in solvers]
    if files:
        paths = files.results
        stored = [load_settings(path) if old else {} for path, old in zip(files.results, files.resumed, strict=True)]
    # A run that had not begun when the job was stopped goes on the grid of those that had.
    begun = next(filter(None, stored), {})
    stored = [each or {name: begun.get(name) for name in (*GRID, *ORIGINS)} for each in stored]
    size = begun.get("size") if request.size is None and request.case in cases() else request.size
    job = load_job(request.case, size, reading := _reading(request, begun))
    settings = [
        Settings(with_name_taken_apart(request.given | solver._asdict()), with_name_taken_apart(job.stated), each)
        for solver, each in zip(solvers, stored, strict=True)
    ]
    copies = len(settings) + bool(job.kick)
    require_trajectories_fit(job.size, copies * settings[0].fewest_points(job), outputs.team)
    kind, switching = settings[0].origin(), settings[0].schedule(job).switching
    if kind and switching and switching.duration:
        raise InputError("a correlated state has its correlations already; leave out --switch-on or switching.duration")
    shared = stored_origin(job.start(True), find_state(settings[0], paths[0])) if kind == "state" else None
    if shared and shared.path:
        outputs.protect(shared.path)
        settings = [replace(each, state_of=shared.state.settings.get("propagator")) for each in settings]
    settings[0].require_all_taken([propagator for each in settings for propagator in each.candidates()])
    start = Start(shared.setup) if shared else job.start(bool(kind))
    kept = {"reading": reading._asdict()} if reading.spin is not None or reading.spinors else {}

    def plan(setup: Setup, origin: Origin | None, each: Settings, path: Path | None) -> Work:
        kicked, unkicked = plan_run(job, setup, each, path, outputs.team), None
        beside = (
            {"state_from_run": os.path.relpath(shared.path, path.parent)} if shared and shared.path and path else {}
        )
        kicked = replace(kicked, stored=kicked.stored | kept | beside)
        if job.kick and kicked.problem.dt * kicked.problem.steps > job.kick.time:
            other = _beside(path, "unkicked")
            unkicked = plan_unkicked(kicked, job, setup, each, other, outputs.result(other))
        return Work(kicked, unkicked, each.get("propagator") is None, each.get("steps") is not None, origin)

    # Whatever can be refused without the state is refused before any is prepared.
    setup = _stand_in(start.setup) if kind == "equilibrium" else start.setup
    runs = list(zip(settings, paths, strict=True))
    works = [plan(setup, shared, each, path) for each, path in runs]
    reserve(job, works)
    for each, path in runs:
        if kind and "propagator" in each.resumed and "initial" not in each.resumed:
            raise InputError(f"cannot resume {path} from a correlated state, as it began without one; leave that out")
    if kind == "equilibrium":
        is_resumed = [outputs.result(_beside(path, "state")) for _, path in runs]
        for each, work, has_state in zip(settings, works, is_resumed, strict=True):
            if not has_state:
                require_preparable(start, each, work.plan)
        for index, (each, path) in enumerate(runs):
            origin = prepared_origin(start, each, _beside(path, "state"), is_resumed[index], outputs)
            works[index] = plan(origin.setup, origin, each, path)
            if "initial" in each.resumed and not is_resumed[index]:
                replace_lost_state(origin, works[index].plan, outputs)
    return job, start, works


def _reading(request: Request, begun: dict[str, Any]) -> Reading:
    """A resumed run reads its integrals as it did."""
    given = request.reading
    if not holds_integrals(request.case):
        return given
    then = begun.get("reading", {"spin_orbitals": begun.get("spin_orbitals", False)})
    unsaid = [name for name, value in given._asdict().items() if value is None or value is False]
    return given._replace(**{name: then[name] for name in unsaid if name in then})


def _stand_in(setup: Setup) -> Setup:
    """With the lowest levels of h filled, in place of the state to come."""
    system = setup.system
    filled = np.linalg.eigh(system.h)[1][:, : (system.n_electrons or system.size) // system.capacity]
    return replace(setup, rho0=filled @ filled.conj().T)


def _beside(path: Path | None, what: str) -> Path | None:
    if path is None:
        return None
    return path.with_name(f"{path.name.removesuffix('.h5') if path.suffix else path.name + '.out'}-{what}.h5")
