"""Which dt resolves a run: its levels, its interaction, its drive and the times of its jumps."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from ...model.interactions import interaction_frequency, level_spread
from ...model.samples import FreeMotion, generic_matrix
from ...model.system import System
from ...model.validation import Array, dagger
from ...registry.problem import Problem, Setup
from ...registry.records import Propagator
from ...toolkit.adaptive import sampling_interval
from ..inputs.schedule import GAUSSIAN_REACH, Kick, Schedule, is_light
from ..propagators import with_own_steps

DEFAULT_STEPS, MOST_DEFAULT_STEPS = 200, 10_000
# A default run lasts at least this many times as long as its events.
OUTLASTING = 1.2
# How far the energy of a state at rest may move under the default dt, in the system's own unit.
DRIFT_AT_REST = 1e-3
# This gives a chain with a hopping of 1 the step 0.05.
FINE_PER_SCALE = 0.09
# For the jumps to fall on the grid, the default dt may shrink by this much.
MOST_SHRINKING = 10
# A drive that is only a function is sampled within each step, and should follow a cubic to this share of its range.
ROUGHNESS = 0.01
MOST_SAMPLED_STEPS = 100_000
# A spectrum lasts this many periods of the gap, which counts as no less than this share of the system's energy scale.
SPECTRUM_PERIODS, SMALLEST_GAP = 12, 0.1
# A weaker transition, against the strongest, does not set the gap.
FAINTEST_TRANSITION = 0.01


class Scale(NamedTuple):
    """Something that moves at `frequency`. The default dt gives it the phase `fine` per step; past `coarse`, a warning.

    On Hubbard chains, ρ of `gkba` errs by 1e-5 at a phase of 0.25 of the interaction, and blows up at 0.8.
    """

    what: str
    frequency: float
    fine: float
    coarse: float


def fock_matrix(setup: Setup) -> Array:
    """Return the Fock matrix at the start, without the drive."""
    return setup.system.h + setup.system.mean_field(setup.rho0)


def free_motion(setup: Setup) -> FreeMotion:
    """Return the motion of ρ₀ under the initial Fock matrix, in the system's own unit of time."""
    return FreeMotion(fock_matrix(setup) / setup.system.energy_scale, setup.rho0)


def fastest_frequency(setup: Setup) -> float:
    return max(level_spread(fock_matrix(setup)), interaction_frequency(setup.system.interaction, setup.system.capacity))


def middle_level(setup: Setup) -> float:
    return float(np.linalg.eigvalsh(fock_matrix(setup))[[0, -1]].mean())


def default_end(setup: Setup, schedule: Schedule, kicks: Iterable[Kick]) -> float:
    """Return when a run ends unless told otherwise: after its events, and after some periods of each spectrum."""
    usual = DEFAULT_STEPS * _round_down(_finest(_system_scales(setup, 0.0, _coupling(schedule))))
    # A drive that is far faster than the system sets the length too.
    usual = min(usual, max(MOST_DEFAULT_STEPS * default_step(setup, schedule), 2 * schedule.end()))
    after_events = float(f"{OUTLASTING * schedule.end():.3g}")
    return max([usual, after_events, *(_spectrum_end(setup, kick) for kick in kicks)])


def default_step(setup: Setup, schedule: Schedule, longest: float = math.inf, end: float | None = None) -> float:
    """Return a dt up to `longest` that resolves the system and what happens to it, with the `end` on its grid."""
    scales = _system_scales(setup, _added_spread(setup, schedule), _coupling(schedule)) + _event_scales(schedule)
    # A kick with no width is one step wide, and has to fit in before its time.
    kicks = (kick.time / GAUSSIAN_REACH for kick in schedule.kicks if kick.time and not kick.width)
    longest = _round_down(min([longest, end or math.inf, _finest(scales), 2 * schedule.shortest_feature(), *kicks]))
    jumps = [quench.time for quench in schedule.quenches if quench.time > 0]
    if end and _on_grid(end, step := _meeting(longest, [*jumps, end])) and all(_on_grid(t, step) for t in jumps):
        return step
    return _meeting(longest, jumps)


def step_at_rest(system: System, duration: float) -> float:
    """Return the longest step of fourth order in which a correlated state stays at rest for this long.

    With the interaction's frequency U, the energy of N orbitals drifts by about 0.4 N (U t) (U dt)⁵ of the system's
    scale. That was measured with the two-time equations on Hubbard chains, from U = 1 to 8.
    """
    if not duration * (U := interaction_frequency(system.interaction, system.capacity)):
        return math.inf
    return float((DRIFT_AT_REST / (0.4 * system.size * U * duration)) ** 0.2 / U)


def _spectrum_end(setup: Setup, kick: Kick) -> float:
    """Return when a run has seen enough periods of the lowest mean-field transition that the kick excites."""
    levels, orbitals = np.linalg.eigh(fock_matrix(setup))
    occupations = (dagger(orbitals) @ setup.rho0 @ orbitals).diagonal().real
    differences = np.abs(occupations[:, None] - occupations)
    # Correlations leave two filled levels slightly unequal, which is no transition.
    differences[differences < differences.max() / 4] = 0
    weights = np.abs(dagger(orbitals) @ kick.operator @ orbitals) ** 2 * differences
    is_excited = weights > max(FAINTEST_TRANSITION * weights.max(), 1e-12 * np.abs(kick.operator).max() ** 2)
    scale = setup.system.energy_scale
    gap = np.abs(levels[:, None] - levels)[is_excited].min() if is_excited.any() else scale
    duration = SPECTRUM_PERIODS * 2 * math.pi / max(gap, SMALLEST_GAP * scale)
    return kick.time + float(f"{duration:.2g}")


def unresolved(problem: Problem, propagator: Propagator, schedule: Schedule | None = None) -> list[str]:
    """Return what dt is too long for, each with its mend. Without a `schedule`, the drive and the ramp are sampled."""
    dt, end = problem.dt, problem.dt * problem.steps
    if propagator.order is None:
        # It chooses its own steps, but sees the drive only at intervals.
        narrowest = schedule.shortest_feature() if schedule else math.inf
        too_narrow = narrowest < sampling_interval(problem) / 2
        return [_advice(dt, f"a pulse of width {narrowest:g}", narrowest)] if too_narrow else []
    found, other = list[str](), with_own_steps(propagator)
    if schedule is None:
        added, coupling, found = _sampled(problem, other)
        scales = _system_scales(problem, added, coupling)
    else:
        scales = _system_scales(problem, _added_spread(problem, schedule), _coupling(schedule))
        scales += _event_scales(schedule)
        jumps = [quench.time for quench in schedule.quenches if 0 < quench.time < end and quench.strength]
        if between := [time for time in jumps if not _on_grid(time, dt)]:
            divisor = _meeting(dt, jumps)
            mend = (
                f"try a dt that divides that time, such as {divisor:.15g}"
                if _on_grid(between[0], divisor)
                else "move it onto the grid"
            )
            found.append(f"the quench at t = {between[0]:g} falls between two steps of dt = {dt:g}; {mend}{other}")
    if missed := [scale for scale in scales if dt * scale.frequency > scale.coarse]:
        found.insert(0, _advice(dt, " or ".join(dict.fromkeys(scale.what for scale in missed)), _finest(scales)))
    return found if problem.steps else []


def _advice(dt: float, what: str, longest: float) -> str:
    return f"dt = {dt:g} does not resolve {what}; try a smaller dt, such as {_round_down(longest):g}"


def _system_scales(setup: Setup, added_spread: float, coupling: float) -> list[Scale]:
    """Return the system's scales. A memory integral turns at twice the level spread; without one, only Σ_HF counts."""
    fock = fock_matrix(setup)
    return [
        Scale("the system", setup.system.energy_scale, FINE_PER_SCALE, math.inf),
        Scale("the spread of the levels", level_spread(fock) + added_spread, 0.25, 1.0 if coupling else math.inf),
        Scale(
            "the interaction",
            coupling * interaction_frequency(setup.system.interaction, setup.system.capacity),
            0.25,
            0.6,
        ),
    ]


def _event_scales(schedule: Schedule) -> list[Scale]:
    scales = []
    for pulse in schedule.stated_pulses():
        # The phase of a hopping turns faster than a strong vector potential does.
        turns = max(1.0, abs(pulse.amplitude)) if is_light(pulse) else 1.0
        scales.append(Scale("the drive", turns * math.hypot(1 / pulse.width, pulse.frequency), 0.5, 1.5))
    if schedule.switching and schedule.switching.duration:
        scales.append(Scale("the switching", 2 * math.pi / schedule.switching.duration, 0.5, 1.5))
    return scales


def _coupling(schedule: Schedule) -> float:
    return abs(schedule.switching.strength) if schedule.switching else 1.0


def _added_spread(setup: Setup, schedule: Schedule) -> float:
    """Return by how much the quenches, in their order, and the strongest pulse widen the levels. Light hardly does."""
    fock = fock_matrix(setup)
    spreads = [level_spread(fock)]
    for quench in sorted(filterfalse(is_light, schedule.quenches), key=lambda quench: quench.time):
        fock = fock + quench.strength * quench.operator
        spreads.append(level_spread(fock))
    peaks = (
        abs(pulse.amplitude) * level_spread(pulse.operator) for pulse in filterfalse(is_light, schedule.stated_pulses())
    )
    return max(spreads) - spreads[0] + max(peaks, default=0.0)


def _finest(scales: list[Scale]) -> float:
    return min(scale.fine / scale.frequency for scale in scales if scale.frequency)


def _round_down(step: float) -> float:
    """Round the step down to 1, 2 or 5 times a power of ten."""
    step *= 1.001
    decade = 10.0 ** math.floor(math.log10(step))
    return float(f"{max(digit for digit in (1, 2, 5) if digit == 1 or digit * decade <= step) * decade:.1g}")


def _on_grid(time: float, dt: float) -> bool:
    return abs(math.remainder(time, dt)) < 1e-4 * dt


def _meeting(longest: float, jumps: list[float]) -> float:
    """Return a step up to `longest` with all jumps on its grid, a round one if possible. Failing that, `longest`."""
    step = longest
    while step >= longest / 5:
        if all(_on_grid(time, step) for time in jumps):
            return step
        step = _round_down(0.99 * step)
    parts = math.lcm(*(Fraction(time / min(jumps)).limit_denominator(1000).denominator for time in jumps))
    period = min(jumps) / min(parts, 10**9)
    step = period / math.ceil(period / longest)
    return step if step >= longest / MOST_SHRINKING and all(_on_grid(time, step) for time in jumps) else longest


def _sampled(problem: Problem, other_mend: str) -> tuple[float, float, list[str]]:
    """Return by how much the drive widens the levels, the largest λ, and where either is rough within a step."""
    if not problem.steps or (problem.drive is None and problem.ramp is None):
        return 0.0, 1.0, []
    dt, added, coupling, found = problem.dt, 0.0, 1.0, []
    inside = np.linspace(1e-3, 1 - 1e-3, min(32, max(8, round(dt / sampling_interval(problem)))))
    times = dt * (np.arange(min(problem.steps, MOST_SAMPLED_STEPS))[:, None] + inside)
    cubics = np.vander(inside, 4)
    beyond_cubic = np.eye(len(inside)) - cubics @ np.linalg.pinv(cubics)

    def sample(what: str, signal: Callable[[float], complex]) -> Array:
        values = np.array([signal(t) for t in times.ravel().tolist()]).reshape(times.shape)
        roughness = np.abs(values @ beyond_cubic).max(axis=1)
        if roughness.max() > ROUGHNESS * np.abs(values - values[0, 0]).max() + 1e-12 * np.abs(values).max():
            found.append(
                f"dt = {dt:g} does not resolve the {what} near t = {dt * roughness.argmax():g}; "
                f"try a smaller dt, with any jump at a multiple of it{other_mend}"
            )
        return np.abs(values)

    if drive := problem.drive:
        probe = generic_matrix(problem.system.size)
        strongest = times.flat[sample("drive", lambda t: complex(np.vdot(probe, drive(t)))).argmax()]
        fock = fock_matrix(problem)
        added = max(0.0, level_spread(fock - problem.system.h + problem.h(strongest)) - level_spread(fock))
    if problem.ramp:
        coupling = float(sample("ramp", problem.coupling).max())
    return added, coupling, found
