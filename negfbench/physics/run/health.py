"""Tell the user when a trajectory should not be trusted, and what would help."""

import numpy as np

from ...model.formulas import SECOND_BORN
from ...registry.problem import Problem
from ...registry.records import DEFAULT_EQUATIONS, Propagator
from ..inputs.schedule import GAUSSIAN_REACH, Schedule
from ..propagators import stand_in_advice, two_time_solvers
from ..trajectory import OCCUPATION_SLACK, is_physical, sampled_excess
from .resolution import DRIFT_AT_REST, fastest_frequency, fock_matrix, unresolved
from .run import Run

COARSE_KERNEL = 0.05
LARGEST_CUT = 1e-4
RELATIVE_DRIFT = 1e-2
# Numerics that are finer than these cannot move an occupation by OCCUPATION_SLACK.
SAFE_TOLERANCE = 1e-6
ROUNDING_TOLERANCE = 1e-13
SAFE_PHASE_PER_STEP = 0.3
# [F, ρ] of a state that is at rest but for a weak kick, against the fastest frequency.
NEARLY_AT_REST = 0.02


class BlowUp(ArithmeticError):
    """The propagation broke down. `run` holds the trajectory up to that point.

    `cause` says what went wrong. `advice` says what would help, if the propagator knows, and is otherwise empty.
    """

    def __init__(self, run: Run, cause: str, advice: str = "") -> None:
        super().__init__(run, cause)
        self.run, self.cause, self.advice = run, cause, advice
        self.is_foreseen = bool(advice)
        """Whether the propagator stopped at a limit of its equations, and has said itself what would help."""

    def __str__(self) -> str:
        ended = "stopped" if self.is_foreseen else "blew up"
        return f"the run {ended} after t = {self.run.times[-1]:g}: {self.cause}; {self.advice}".removesuffix("; ")


def doubts(run: Run, problem: Problem, propagator: Propagator, schedule: Schedule | None = None) -> list[str]:
    found = []
    sampled, excess = sampled_excess(run)
    if excess.max() > OCCUPATION_SLACK:
        found.append(
            f"natural occupations leave [0, 1] by up to {excess.max():.2g}, "
            f"from t = {run.times[sampled[np.argmax(excess > OCCUPATION_SLACK)]]:g}; "
            f"{advice(run, problem, propagator, schedule)}"
        )
    if problem.initial and problem.initial.settings.get("approximate"):
        kernel = problem.initial.settings.get("kernel")
        if kernel != run.kernel:
            found.append(f"its state came from the approximate kernel {kernel}, so it is approximate and not at rest")
    if short_memory := _short_memory(run, propagator):
        return found if excess.max() > OCCUPATION_SLACK else [*found, short_memory]
    if "kernel_error" in run.settings and (others := run.settings.get("earlier_kernels")):
        found.append(
            f"it began with the kernel {others[0]} and went on with {run.kernel}, so Σ and the energy jump in between; "
            "keep to one approximate kernel for a whole run"
        )
    elif _drifts(run, problem, len(run.times)):
        mend = _mend(run, problem, propagator, schedule) if found else _finer(problem, propagator, schedule)
        found.append(f"the energy should be constant but drifts by {run.energy_drift:.2g}; {mend}")
    return found


def advice(run: Run, problem: Problem, propagator: Propagator, schedule: Schedule | None = None) -> str:
    """Return what would help a run whose ρ is no longer a density matrix."""
    other = "" if is_physical(run) else stand_in_advice(propagator, problem.system, problem)
    return _mend(run, problem, propagator, schedule) + other


def _mend(run: Run, problem: Problem, propagator: Propagator, schedule: Schedule | None) -> str:
    """Return the likeliest remedy. The numerics are blamed only on evidence from before ρ went wrong."""
    if (error := run.settings.get("kernel_error", 0)) > COARSE_KERNEL:
        return f"the kernel's Σ is off by about {error:.0%}, so try a finer setting or an exact kernel"
    if short_memory := _short_memory(run, propagator):
        return short_memory
    if isinstance(tolerance := problem.options.get("tolerance"), int | float):
        coarse = tolerance > SAFE_TOLERANCE
        if is_physical(run) and not coarse:
            # It stalled on a sound state.
            if tolerance < ROUNDING_TOLERANCE:
                return "try a larger tolerance"
            return "a smaller tolerance would not help; look for a huge value in the drive, the ramp or the energies"
    else:
        coarse = problem.dt * fastest_frequency(problem) > SAFE_PHASE_PER_STEP or len(run.times) == 1
    last_resort = "the approximation itself fails at this coupling and length of run"
    if coarse or _drifts(run, problem, _sound_points(run)) or unresolved(problem, propagator, schedule):
        return f"{_finer(problem, propagator, schedule)}; if that changes nothing, {last_resort}"
    if problem.ramp is None and not problem.initial and _starts_at_rest(problem):
        time = float(f"{6 / problem.system.energy_scale:.1g}")
        return (
            f"correlations start all at once, so switch them on slowly (--switch-on {time:g}, or `ramp` in Python) "
            f"or start from a correlated state (--equilibrium); if that is not enough, {last_resort}"
        )
    other = f", or try the propagator {two_time_solvers()}" if propagator.equations == DEFAULT_EQUATIONS else ""
    if problem.diagram not in (None, SECOND_BORN):
        other = ", or try another diagram"
    return f"the steps are fine enough, so {last_resort}: end the run earlier, weaken the interaction{other}"


def dropped_share(run: Run, propagator: Propagator) -> float | None:
    """Return the largest part of Σ that the propagator has left out, as a share of the peak, if it has left any."""
    name = propagator.truncation[0] if propagator.truncation else ""
    return float(run.extras[name]) if name in run.extras else None


def _short_memory(run: Run, propagator: Propagator) -> str:
    if not propagator.truncation or (share := dropped_share(run, propagator) or 0) <= LARGEST_CUT:
        return ""
    return f"Σ still has {share:.1g} of its peak where it is cut off; {propagator.truncation[1]}"


def _sound_points(run: Run) -> int:
    """Return how many points come before ρ goes wrong."""
    sampled, excess = sampled_excess(run)
    return int(sampled[np.argmax(excess > OCCUPATION_SLACK)]) + 1 if excess.max() > OCCUPATION_SLACK else len(run.times)


def needs_finer_step(run: Run, problem: Problem, propagator: Propagator, schedule: Schedule) -> bool:
    """Tell whether the energy drifts once all events are over, with nothing but dt to blame."""
    points, is_rough = _sound_points(run), run.settings.get("approximate") or _short_memory(run, propagator)
    quiet_from = schedule.end() + GAUSSIAN_REACH * problem.dt if run.settings["driven"] else 0.0
    energies = run.energy[:points][run.times[:points] >= quiet_from]
    allowed = DRIFT_AT_REST * problem.system.energy_scale if problem.initial else _allowed_drift(run, problem, points)
    return not is_rough and len(energies) > 1 and bool(np.ptp(energies) > allowed)


def _allowed_drift(run: Run, problem: Problem, points: int) -> float:
    # The total energy has an arbitrary zero, so the drift is set against the energy that is being exchanged.
    return RELATIVE_DRIFT * float(
        max(np.abs(run.correlation_energy[:points]).max(), 1e-3 * problem.system.energy_scale)
    )


def _drifts(run: Run, problem: Problem, points: int) -> bool:
    drift = np.abs(run.energy[:points] - run.energy[0]).max()
    return not run.settings["driven"] and drift > _allowed_drift(run, problem, points)


def _starts_at_rest(problem: Problem) -> bool:
    fock = fock_matrix(problem)
    return bool(np.abs(fock @ problem.rho0 - problem.rho0 @ fock).max() < NEARLY_AT_REST * fastest_frequency(problem))


def _finer(problem: Problem, propagator: Propagator, schedule: Schedule | None) -> str:
    if causes := unresolved(problem, propagator, schedule):
        return causes[0]
    if isinstance(tolerance := problem.options.get("tolerance"), int | float):
        return f"try a smaller tolerance, such as {max(1e-14, min(tolerance / 100, 1e-8)):g}"
    return f"try a smaller dt, such as {problem.dt / 2:g}"
