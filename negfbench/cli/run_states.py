"""The correlated state that `negfbench run` starts from: read from a file, or prepared and kept beside the run."""

from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..inputs.job import Start
from ..model.state import State, load_state, physics_of, same
from ..model.system import System
from ..propagating.abilities import require_shareable, solved_diagram
from ..propagating.preparing import prepare
from ..propagating.problems import started_from
from ..propagating.trajectory import solver_name
from ..registry.problem import Setup
from ..registry.records import Propagator
from .outputs import Outputs
from .run_settings import Settings


@dataclass(frozen=True)
class Origin:
    state: State
    setup: Setup
    """The job's own, started from that state."""
    path: Path
    fresh: bool = False
    """Whether it is still to be saved."""

    def note(self) -> str:
        state = self.state
        highest, lowest = state.natural_occupations[[0, -1]]
        level = f", μ = {state.settings['mu']:.6g}" if isinstance(state.settings.get("mu"), float) else ""
        quench = "" if same(state.physics.get("h"), self.setup.system.h) else "; h changes at t = 0"
        return (
            f"{self.path}: {state.kind} state of {solver_name(state.settings)} with energy {state.energy:.10f}"
            f"{level}, natural occupations from {lowest:.4f} to {highest:.4f}, {state.residual:.1e} from rest{quench}"
        )


def stored_origin(start: Start, path: Path) -> Origin:
    state = load_state(path)
    if start.confined and not same(state.physics.get("h"), start.confined.h):
        raise InputError(f"{path} was not prepared with the case file's initial.potential; leave one of the two out")
    try:
        return Origin(state, started_from(start.setup, state), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def prepared_origin(start: Start, settings: Settings, path: Path, outputs: Outputs) -> Origin:
    """A resumed job takes up the state that it saved, if that is still the one asked for."""
    system, propagator = start.confined or start.setup.system, settings.candidates()[0]
    options = settings.equilibrium_options(propagator)
    diagram = solved_diagram(propagator, settings.diagram(propagator))
    require_shareable(propagator, outputs.team)
    if outputs.further_result(path):
        if _is_for(state := load_state(path), system, propagator, options, diagram):
            return Origin(state, started_from(start.setup, state), path)
        raise InputError(
            f"cannot resume with {path}: it is the state of another system, propagator or options; "
            "start a new run with another --out, or with --force"
        )
    state = outputs.decided_once(lambda: prepare(system, propagator, settings.kernel(propagator), options, diagram))
    return Origin(state, started_from(start.setup, state), path, fresh=True)


def _is_for(
    state: State, system: System, propagator: Propagator, options: dict[str, object], diagram: str | None
) -> bool:
    defaults = propagator.equilibrium_options
    return (
        state.kind in propagator.states
        and state.settings.get("diagram", solved_diagram(propagator, None)) == diagram
        and {**defaults, **state.settings.get("options", {})} == {**defaults, **options}
        and (state.settings.get("n_electrons"), state.settings.get("spin")) == (system.n_electrons, system.spin)
        and all(same(state.physics.get(name), value) for name, value in physics_of(system).items())
    )
