"""The correlated state that a job starts from: read from a file, or prepared and kept beside the run."""

from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..host.files import user_path
from ..host.outputs import Outputs
from ..host.paths import shortened
from ..inputs.job import Start
from ..model.identity import SYSTEM, difference, identity_of_system, same
from ..model.state import State, load_state, rough_kernel_note, write_state
from ..propagating.abilities import require_shareable, require_takes_state, solved_diagram
from ..propagating.belonging import identity_of_state
from ..propagating.preparing import preparation_of, prepare
from ..propagating.problems import started_from
from ..propagating.trajectory import solver_name
from ..registry.problem import Setup
from ..registry.records import Propagator
from ..storing.resuming import START_ANEW, require_same_system
from .executing import take_up
from .plans import Plan
from .settings import Settings


@dataclass(frozen=True)
class Origin:
    state: State
    setup: Setup
    """The job's own, started from that state."""
    path: Path | None

    def note(self) -> str:
        state = self.state
        highest, lowest = state.natural_occupations[[0, -1]]
        level = f", μ = {state.settings['mu']:.6g}" if isinstance(state.settings.get("mu"), float) else ""
        quench = "" if same(state.physics.get("h"), self.setup.system.h) else "; h changes at t = 0"
        place = f"{self.path}: " if self.path else ""
        return (
            f"{place}{state.kind} state of {solver_name(state.settings)}{rough_kernel_note(state)} "
            f"with energy {state.energy:.10f}{level}, "
            f"natural occupations from {lowest:.4f} to {highest:.4f}, {state.residual:.1e} from rest{quench}"
        )


def stored_origin(start: Start, path: Path) -> Origin:
    state = load_state(path)
    if start.confined and not same(state.physics.get("h"), start.confined.h):
        raise InputError(f"{path} was not prepared with the case file's initial.potential; leave one of the two out")
    try:
        return Origin(state, started_from(start.setup, state), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def require_preparable(start: Start, settings: Settings, plan: Plan) -> None:
    """The cheap checks of a state that is still to be prepared, and of the run that it would resume."""
    system, propagator = start.confined or start.setup.system, plan.propagator
    if propagator.validate_equilibrium:
        options, diagram = settings.equilibrium_options(propagator), settings.diagram(propagator)
        propagator.validate_equilibrium(preparation_of(system, propagator, None, options, diagram))
    if plan.resumed and plan.path:
        require_same_system(plan.problem, plan.propagator, plan.stride, plan.path)


def prepared_origin(
    start: Start, settings: Settings, propagator: Propagator, path: Path | None, is_resumed: bool, outputs: Outputs
) -> Origin:
    """A resumed job takes up the state that it saved, if that is still the one asked for."""
    system = start.confined or start.setup.system
    options = settings.equilibrium_options(propagator)
    diagram = solved_diagram(propagator, settings.diagram(propagator))
    require_shareable(propagator, outputs.team)
    if path and is_resumed:
        state = load_state(path)
        require_takes_state(propagator, state)
        # What is not said again keeps the value that it had, whatever today's default is.
        then = {**propagator.equilibrium_options, **state.settings.get("options", {})}
        now = identity_of_system(system, diagram=diagram, options=then | options)
        if cause := difference(identity_of_state(state) | {"options": then}, now, (*SYSTEM, "options")):
            raise InputError(f"cannot resume with {path}: {cause}; {START_ANEW}")
        return Origin(state, started_from(start.setup, state), path)
    # A resumed run has lost the file of its state.
    lost = settings.resumed.get("initial")
    if lost:
        # Today's defaults may be others. What the state has found for an option stands beside it, but μ is a result.
        found = {name: lost[name] for name in propagator.equilibrium_options if name in lost and name != "mu"}
        options = {**lost.get("options", {}), **found, **options}
    state = outputs.decided_once(lambda: prepare(system, propagator, settings.kernel(propagator), options, diagram))
    if path and not lost and outputs.team.rank == 0:
        write_state(state, path)
    return Origin(state, started_from(start.setup, state), path)


def replace_lost_state(origin: Origin, plan: Plan, outputs: Outputs) -> None:
    """Only by one that the run can go on from. Any other would be in the way of the next try."""
    try:
        take_up(plan)
    except InputError as error:
        raise InputError(f"{origin.path} is missing, so the state was prepared again; {error}") from None
    if origin.path and outputs.team.rank == 0:
        write_state(origin.state, origin.path)


def find_state(settings: Settings, run_path: Path | None) -> Path:
    """A resumed run looks beside itself first, as its folder may have been moved."""
    stated = user_path(settings.get("state"))
    if run_path is None or shortened(settings.resumed.get("state")) != shortened(settings.get("state")):
        return stated
    places = [run_path.parent / settings.resumed.get("state_from_run", stated), stated, run_path.with_name(stated.name)]
    return next((place for place in places if place.is_file()), stated)
