"""A run for a propagator, and the test of whether it came out right."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...evaluating.portable import PortableSystem
from ...harness.candidates import Candidate, timed_package
from ...harness.failure import Failure
from ...harness.forecast import Cost
from ...harness.runner import Runner
from ...harness.stopwatch import Stopwatch
from ...model.validation import Array, dagger
from ...propagating.choosing import diagram_and_options

# A defect below this needs no excuse. Nor does one below so many times the `tolerance` of an adaptive propagator.
FLOOR = 5e-6
TOLERANCES = 100
# No memory is an excuse for a larger error of ρ.
MOST_LOST = 0.1
# Halving dt takes even a first-order error to a half.
SHRINKING = 0.7
# Multistep methods reach their regular step, and what that imports, only after a few of another kind.
WARM_UP_STEPS = 8
MOST_POINTS = 41


class End(NamedTuple):
    """How a run ended."""

    rho: Array
    violation: float
    """Of Hermiticity or the particle number, at worst."""
    floor: float
    seconds: float
    path: Array
    """ρ at up to MOST_POINTS even times."""
    lost: float = 0.0
    """How far a limited memory may take ρ from a peer's. No dt mends that, and the run is ranked with that error."""


@dataclass(frozen=True, kw_only=True)
class RunCall:
    """The physics is held as arrays and functions, which any revision can read."""

    system: PortableSystem
    arguments: Mapping[str, Any]
    """rho0, drive, ramp and ramp_mean_field."""
    dt: float
    steps: int
    kernel: Candidate | None = None
    """For a propagator that takes one."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """These and the diagram go before the candidate's own."""
    diagram: str | None = None
    may_blow_up: bool = False
    """Whether dt is too long on purpose."""
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """By default, it says nothing about any other run."""

    @classmethod
    def of(cls, setup: Any, dt: float, steps: int, **more: Any) -> Self:
        arguments = {name: getattr(setup, name) for name in ("rho0", "drive", "ramp", "ramp_mean_field")}
        return cls(system=PortableSystem.of(setup.system), arguments=arguments, dt=dt, steps=steps, **more)

    def halved(self) -> Self:
        return replace(self, dt=self.dt / 2, steps=2 * self.steps)

    def trials(self) -> Iterator[Self]:
        """A run warms up by itself, and is forecast from the runs before it."""
        return iter(())

    def stopwatch(self, candidate: Candidate) -> "RunStopwatch":
        return RunStopwatch(candidate, self)


class RunStopwatch(Stopwatch):
    """A whole `nb.propagate`, after a short one has paid for imports and compiling."""

    def __init__(self, candidate: Candidate, run: RunCall) -> None:
        self.propagator, self.run = candidate.find(timed_package().propagators()), run
        diagram, options = diagram_and_options(self.propagator, candidate.options)
        self.options, diagram = options | dict(run.options), run.diagram or diagram
        self.numerics = {"propagator": candidate.record or candidate.plugin, "dt": run.dt, "options": self.options}
        if run.kernel and self.propagator.takes_kernel:
            self.numerics["kernel"] = run.kernel.name
        if diagram:
            self.numerics["diagram"] = diagram
        self.system = run.system.in_timed_package()
        super().__init__(lambda: self._propagate(run.steps))
        self._propagate(min(WARM_UP_STEPS, run.steps))

    def _propagate(self, steps: int) -> Any:
        nb = timed_package()
        try:
            # Doubts about the physics have no bearing on the cost.
            with warnings.catch_warnings(action="ignore", category=nb.PhysicsWarning):
                return nb.propagate(
                    self.system, steps=steps, **self.run.arguments, **self.numerics, progress=self.pause
                )
        except nb.InputError as error:
            raise Failure("skipped", str(error)) from None
        except nb.BlowUp as error:
            is_excused = self.run.may_blow_up or error.is_foreseen
            raise Failure("skipped" if is_excused else "error", str(error)) from None

    def calibrate(self, forecast: float = 0.0) -> float:
        """A loop is one run, and its cost is left to the first sample."""
        return 0.0

    def trajectory(self) -> Any:
        if self.result is None:
            self.time()
        return self.result

    def end(self) -> End:
        run = self.trajectory()
        violation = max(np.abs(run.rho - dagger(run.rho)).max(), np.ptp(run.particle_number))
        tolerance = {**self.propagator.options, **self.options}.get("tolerance")
        floor = max(FLOOR, TOLERANCES * tolerance) if isinstance(tolerance, float) else FLOOR
        lost = min(TOLERANCES * float(run.extras.get("sigma_at_cut", 0)), MOST_LOST)
        stride = math.ceil(len(run.rho) / MOST_POINTS)
        return End(run.rho[-1].copy(), float(violation), floor, self.seconds, run.rho[::stride].copy(), lost)

    def finish(self) -> dict[str, Any]:
        return {"end": self.end()}


def require_right_end(
    end: End, finer_end: Callable[[], End], peer_rho: Callable[[bool], Array | None], peer: str
) -> float | None:
    """Pass a run whose defects are tiny, or are step errors, which shrink when dt is halved. Returns Δρ to the peer.

    `peer_rho(halved)` is the final ρ of another solution of the same equations, or None if there is none.
    """

    def distance(ours: End, halved: bool) -> float | None:
        theirs = peer_rho(halved)
        return None if theirs is None else float(np.abs(ours.rho - theirs).max())

    def require_small(defect: float, finer: Callable[[], float | None], what: str) -> None:
        if defect <= end.floor:
            return
        if (smaller := finer()) is None:
            raise Failure("error", f"{what} by {defect:.1e}, and there is no run at half the dt to explain it")
        if not smaller <= max(end.floor, SHRINKING * defect):
            raise Failure("wrong", f"{what} by {defect:.1e}, and halving dt does not mend it")

    require_small(end.violation, lambda: finer_end().violation, "it breaks Hermiticity or the particle number")
    if (difference := distance(end, False)) is not None and difference > end.lost:
        require_small(difference, lambda: distance(finer_end(), True), f"its final ρ differs from that of {peer}")
    return difference


def untimed_end(runner: Runner, call: RunCall) -> End:
    runner.set_up(call)
    end: End = runner.worker.ask("end")
    return end
