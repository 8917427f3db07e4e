"""A run for a propagator, and the test of whether it came out right."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..model.validation import Array, dagger
from .failure import Failure
from .forecast import Cost
from .plugin import Plugin, defining_array, timed_interaction, timed_package
from .stopwatch import Stopwatch

# A defect below this needs no excuse. Nor does one below so many times the `tolerance` of an adaptive propagator.
FLOOR = 5e-6
TOLERANCES = 100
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


@dataclass(frozen=True, kw_only=True)
class RunWorkload:
    """The physics is held as arrays and functions, which any revision can read."""

    h: Array
    kind: str
    interaction: Array
    n_electrons: int | None
    e_core: float
    arguments: Mapping[str, Any]
    """rho0, drive, ramp and ramp_mean_field."""
    dt: float
    steps: int
    kernel: Plugin | None = None
    """For a propagator that takes one."""
    options: Mapping[str, Any] = field(default_factory=dict)
    spin_orbitals: bool = False
    diagram: str | None = None
    may_blow_up: bool = False
    """Whether dt is too long on purpose."""
    cost: Cost = field(default_factory=lambda: Cost(object(), 0, (1.0,)))
    """By default, it says nothing about any other run."""

    @classmethod
    def of(cls, setup: Any, dt: float, steps: int, **more: Any) -> Self:
        system = setup.system
        return cls(
            h=system.h,
            kind=system.interaction.kind,
            interaction=defining_array(system.interaction),
            n_electrons=system.n_electrons,
            e_core=system.e_core,
            spin_orbitals=getattr(system, "spin_orbitals", False),
            arguments={name: getattr(setup, name) for name in ("rho0", "drive", "ramp", "ramp_mean_field")},
            dt=dt,
            steps=steps,
            **more,
        )

    def halved(self) -> Self:
        return replace(self, dt=self.dt / 2, steps=2 * self.steps)

    def rungs(self) -> Iterator[Self]:
        """A run warms up by itself, and is forecast from the runs before it."""
        return iter(())

    def stopwatch(self, plugin: Plugin) -> "RunStopwatch":
        return RunStopwatch(plugin, self)


class RunStopwatch(Stopwatch):
    """A whole `nb.propagate`, after a short one has paid for imports and compiling."""

    def __init__(self, plugin: Plugin, workload: RunWorkload) -> None:
        self.propagator, self.workload = plugin.find("propagator"), workload
        self.kernel: str | None = None
        if workload.kernel and self.propagator.takes_kernel:
            workload.kernel.find("kernel")
            self.kernel = workload.kernel.name
        interaction = timed_interaction(workload.kind, workload.interaction)
        # An older revision lacks this argument.
        basis = {"spin_orbitals": True} if workload.spin_orbitals else {}
        self.system = timed_package().System(workload.h, interaction, workload.n_electrons, workload.e_core, **basis)
        super().__init__(lambda: self._propagate(workload.steps))
        self._propagate(min(WARM_UP_STEPS, workload.steps))

    def _propagate(self, steps: int) -> Any:
        nb, workload = timed_package(), self.workload
        numerics = {"dt": workload.dt, "steps": steps, "kernel": self.kernel, "options": workload.options}
        if workload.diagram:
            numerics["diagram"] = workload.diagram
        try:
            # Doubts about the physics have no bearing on the cost.
            with warnings.catch_warnings(action="ignore", category=nb.PhysicsWarning):
                return nb.propagate(
                    self.system, propagator=self.propagator.name, **workload.arguments, **numerics, progress=self.pause
                )
        except nb.InputError as error:
            raise Failure("skipped", str(error)) from None
        except nb.BlowUp as error:
            raise Failure("skipped" if workload.may_blow_up else "error", str(error)) from None

    def calibrate(self) -> float:
        """A lap is one run, and its cost is left to the first sample."""
        return 0.0

    def trajectory(self) -> Any:
        if self.result is None:
            self.time()
        return self.result

    def end(self) -> End:
        run = self.trajectory()
        violation = max(np.abs(run.rho - dagger(run.rho)).max(), np.ptp(run.particle_number))
        tolerance = {**self.propagator.options, **self.workload.options}.get("tolerance")
        floor = max(FLOOR, TOLERANCES * tolerance) if isinstance(tolerance, float) else FLOOR
        return End(
            run.rho[-1].copy(),
            float(violation),
            floor,
            self.seconds,
            run.rho[:: -(-len(run.rho) // MOST_POINTS)].copy(),
        )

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
    if (difference := distance(end, False)) is not None:
        require_small(difference, lambda: distance(finer_end(), True), f"its final ρ differs from that of {peer}")
    return difference
