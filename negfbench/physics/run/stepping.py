"""Drive a propagator with its kernel, and collect its trajectory."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Progress
from ...errors import InputError
from ...host.memory import require_memory
from ...host.paths import shortened
from ...model.cells import MOMENTUM, Cells
from ...model.identity import settings_of
from ...model.interactions import Symmetric
from ...model.spin import GENERAL_FACTOR, bubble
from ...model.state import state_summary
from ...model.system import mean_field_energy
from ...model.validation import Array
from ...registry.problem import Problem, Setup, Steps
from ...registry.records import Propagator
from ..sigma.choosing import error_for_auto, fastest_kernel, require_sound, self_energy, with_note_shown
from ..sigma.kernels import BASELINE_KERNEL, DEFAULT_KERNEL, SelfEnergy, for_system, single_kernel
from ..sigma.sigma_call import EXPONENTS, SigmaCall
from ..trajectory import EVERY_STEP, OCCUPATION_SLACK, RESPONSE, Trajectory, occupation_excess, run_physics
from .health import BlowUp, advice
from .resolution import fastest_frequency, free_motion, middle_level
from .run import Run

# A density matrix has no entry above 1. Past this, a run has nothing more to tell.
LARGEST_ENTRY = 10.0
ENERGY_BLOCK_ENTRIES, MOST_BLOCK_ENTRIES = 2**14, 2**20

PAIRS_OF_TIMES = 4
CHEAP_TERMS = 5e7
FADED = 0.25

DEFAULT_PROPAGATOR = "gkba"

Meter = Callable[[Array, Array, Array], Mapping[str, Array]]
"""A function of times, ρ and correlation energies that gives further observables at each."""


class Recorder:
    """The record of every `stride`-th point of the time grid, and of the `watched` operators at those between too.

    So is what the `meter` reads, in a run for each k, whose default stride may be long.
    """

    def __init__(
        self,
        problem: Problem,
        stride: int,
        earlier: Trajectory | None,
        watched: Array | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.must_stay_physical = False
        self.problem, self.stride, self.done = problem, stride, problem.start
        self.times = problem.dt * np.arange(0, problem.steps + 1, stride)
        self.rho = np.empty((len(self.times), *problem.rho0.shape), complex)
        self.energy, self.correlation_energy = np.zeros((2, len(self.times)))
        self.rho[0] = problem.rho0
        if problem.initial:
            self.correlation_energy[0] = problem.coupling(0.0) * problem.initial.correlation_energy
        self._energies_known = 0
        if earlier is not None:
            self._energies_known = known = len(earlier.times)
            self.rho[:known], self.energy[:known] = earlier.rho, earlier.energy
            self.correlation_energy[:known] = earlier.correlation_energy

        known_response = earlier.extras.get(RESPONSE, ()) if earlier and self.done else None
        self._watched = watched if stride > 1 and (known_response is None or len(known_response)) else None
        if self._watched is not None:
            require_memory(1500 * problem.steps, f"a spectrum from {problem.steps} steps", "take fewer")
            self._response = np.empty((problem.steps + 1, *self._watched.shape[:-2]))
            self._response[: self.done + 1] = self._watch(problem.rho0) if known_response is None else known_response

        self._meter = meter if stride > 1 and problem.per_momentum else None
        self._readings: dict[str, list[float]] = {}
        if self._meter and earlier and self.done:
            self._readings = {name: list(each) for name, each in earlier.extras.items() if name.endswith(EVERY_STEP)}
            self._meter = self._meter if self._readings else None
        else:
            self._read(0, self.rho[:1], self.correlation_energy[:1])

    def _read(self, first: int, rho: Array, energy: Array) -> None:
        if self._meter and len(rho):
            for name, values in self._meter(self.problem.dt * (first + np.arange(len(rho))), rho, energy).items():
                self._readings.setdefault(name + EVERY_STEP, [])[first:] = values

    def _watch(self, rho: Array) -> Array:
        assert self._watched is not None
        return self.problem.system.capacity * np.tensordot(rho, self._watched, ((-2, -1), (-1, -2))).real

    def extras(self) -> dict[str, Array]:
        response = {} if self._watched is None else {RESPONSE: self._response[: self.done + 1]}
        return response | {name: np.array(values) for name, values in self._readings.items()}

    def add(self, steps: Steps) -> None:
        rho = np.reshape(steps.rho, (-1, *self.rho.shape[1:]))
        energy = np.ravel(steps.correlation_energy).real
        if self.done + len(rho) > self.problem.steps:
            raise InputError(f"the propagator gave more than the {self.problem.steps} steps asked for")
        if not self.done and steps.initial_correlation_energy is not None:
            self.correlation_energy[0], self._energies_known = steps.initial_correlation_energy, 0
            self._read(0, self.rho[:1], self.correlation_energy[:1])
        sound = (np.abs(rho).max(axis=(1, 2)) < LARGEST_ENTRY) & np.isfinite(energy)
        count = len(rho) if sound.all() else int(sound.argmin())
        cause = "the density matrix grew without bound" if count < len(rho) else ""
        if self.must_stay_physical and (last := self._first_unphysical(rho[:count])) is not None:
            count, cause = last + 1, "its natural occupations left [0, 1]"
        taken = slice(-(self.done + 1) % self.stride, count, self.stride)
        kept = slice(self.done // self.stride + 1, (self.done + count) // self.stride + 1)
        self.rho[kept], self.correlation_energy[kept] = rho[taken], energy[taken]
        if self._watched is not None:
            self._response[self.done + 1 : self.done + count + 1] = self._watch(rho[:count])
        self._read(self.done + 1, rho[:count], energy[:count])
        self.done += count
        if cause:
            raise FloatingPointError(cause)

    def _first_unphysical(self, rho: Array) -> int | None:
        """Return its index among these new points. Only those that are kept count, so the run shows why it ended."""
        kept = np.arange(-(self.done + 1) % self.stride, len(rho), self.stride)
        cells = self.problem.system.cells if self.problem.per_momentum else None
        blocks = Cells(cells).blocks(rho[kept]) if cells else rho[kept, None]
        return next(iter(kept[occupation_excess(blocks).max(axis=1) > OCCUPATION_SLACK].tolist()), None)

    def arrays(self) -> dict[str, Any]:
        end = self.done // self.stride + 1
        self._add_energies(end)
        return {name: getattr(self, name)[:end] for name in ("times", "rho", "energy", "correlation_energy")}

    def _add_energies(self, end: int) -> None:
        """Add E = tr[(2h + Σ_HF) ρ] + E_corr + e_core, in blocks: point by point it can cost more than the run."""
        problem, system = self.problem, self.problem.system
        block = max(1, min(16, MOST_BLOCK_ENTRIES // system.size**2), ENERGY_BLOCK_ENTRIES // system.size**2)
        while self._energies_known < end:
            points = slice(self._energies_known, min(self._energies_known + block, end))
            times, rho = self.times[points], self.rho[points]
            h = system.h if problem.drive is None else np.array([problem.h(t) for t in times])
            field = system.mean_field(rho)
            if problem.ramp_mean_field:
                field *= np.array([problem.coupling(t) for t in times])[:, None, None]
            energy = mean_field_energy(h, field, rho, system.capacity)
            self.energy[points] = energy + self.correlation_energy[points] + system.e_core
            self._energies_known = points.stop


def kernel_settings(sigma: SelfEnergy, problem: Problem, earlier: Trajectory | None) -> dict[str, Any]:
    before = earlier.settings if earlier else {}
    settings: dict[str, Any] = {"kernel_options": sigma.options}
    if sigma.on_device:
        settings["kernel_device"] = sigma.on_device.device.facts()
    if sigma.provenance:
        settings["kernel_build"] = shortened(dict(sigma.provenance()))
    if sigma.approximate or "kernel_error" in before:
        # A run keeps the mark and the error of its worst kernel, whichever it goes on with.
        error = estimated_error(sigma, problem) if sigma.approximate else 0.0
        settings |= {"approximate": True, "kernel_error": max(error, before.get("kernel_error", 0.0))}
    others = list(before.get("earlier_kernels", []))
    if before.get("kernel") not in (None, sigma.kernel):
        others.append(before["kernel"])
    return settings | ({"earlier_kernels": others} if others else {})


def estimated_error(sigma: SelfEnergy, problem: Setup) -> float:
    """Return the kernel's worst relative error at some pairs of times, by probes if the exact Σ may cost too much."""
    system = problem.system
    is_cheap = system.size ** EXPONENTS[system.interaction.kind] < CHEAP_TERMS
    call = SigmaCall(system.kernel_interaction, PAIRS_OF_TIMES * (4 if is_cheap else 1), motion=free_motion(problem))
    found = sigma(call.G, call.Gbar)
    if not np.isfinite(found).all():
        return float(np.finfo(float).max)
    if is_cheap:
        exact = for_system(self_energy(system.kernel_interaction, BASELINE_KERNEL), system)(call.G, call.Gbar)
    elif not system.spin_orbitals:
        found, exact = call.probed(found).T, call.expected.T
    elif isinstance(system.interaction, Symmetric):
        exact = call.expected - call.probed(bubble(system.interaction.V, call.G, call.Gbar))
        found, exact = call.probed(found).T, exact.T
    else:
        found, exact = call.probed(found).T, GENERAL_FACTOR * call.expected.T
    sizes, errors = (np.abs(each).reshape(len(found), -1).max(axis=1) for each in (exact, found - exact))
    # Σ fades as its two times part, and its error does not.
    return float(np.max(errors / np.maximum(sizes, FADED * sizes.max() + 1e-300)))


class Propagation:
    """A run in progress, which advances when iterated. Between iterations, `run` and `state` show the same moment.

    A resumed problem comes with the `earlier` part of its trajectory.
    """

    def __init__(
        self,
        problem: Problem,
        propagator: Propagator,
        sigma: SelfEnergy | None,
        stride: int = 1,
        earlier: Run | None = None,
        watched: Array | None = None,
        meter: Meter | None = None,
    ) -> None:
        self.problem, self.propagator, self.sigma = replace(problem, sigma=sigma), propagator, sigma
        self.recorder = Recorder(problem, stride, earlier, watched, meter)
        self.settings: dict[str, Any] = {
            "fastest_frequency": fastest_frequency(problem),
            "middle_level": middle_level(problem),
        }
        """The settings that are stored with the run, beside the usual ones."""
        if problem.per_momentum:
            self.settings[MOMENTUM] = True
        if sigma:
            self.settings |= kernel_settings(sigma, problem, earlier)
        if state := problem.initial:
            self.settings["initial"] = state_summary(state)
            if state.settings.get("approximate"):
                self.settings["approximate"] = True
        self.physics = run_physics(problem)
        self.on_pause: Callable[[int], None] | None = None
        """A function to call within a long wait for the next point, when `run` and `state` may be taken too."""
        self.seconds = earlier.settings["seconds"] if earlier else 0.0
        self._extras = earlier.extras if earlier else {}
        self._latest: Steps | None = None

    def _pause(self, done: int) -> None:
        # A propagator that holds points back has a state that is ahead of the record.
        if self.on_pause and done == self.recorder.done:
            self.on_pause(done)

    def __iter__(self) -> Iterator[int]:
        """Advance the run, and yield the number of steps done."""
        # The record of the latest steps leads back here. A weak link lets the arrays go as soon as the run does.
        pause = weakref.WeakMethod(self._pause)
        problem, recorder = replace(self.problem, pause=lambda done: pause()(done)), self.recorder  # type: ignore[misc]
        if recorder.done == problem.steps:
            return
        blocks = None
        while True:
            started = time.perf_counter()
            try:
                # The recorder reports a blow-up once, in place of NumPy's warnings on the way there.
                with np.errstate(over="ignore", invalid="ignore"):
                    blocks = blocks or iter(self.propagator.evolve(problem))
                    if (steps := next(blocks, None)) is None:
                        break
                    recorder.add(steps)
            except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
                raise BlowUp(self.run(), str(error), "; ".join(getattr(error, "__notes__", ()))) from None
            self._latest = steps
            self.seconds += time.perf_counter() - started
            yield recorder.done
        if recorder.done != problem.steps:
            raise InputError(f"propagator {self.propagator.name!r} gave {recorder.done} of {problem.steps} steps")

    def run(self, with_extras: bool = True) -> Run:
        """Return the run so far. The propagator's own extras can be asked for only between iterations."""
        if with_extras and self._latest and self._latest.extras:
            self._extras = dict(self._latest.extras())
        problem, sigma = self.problem, self.sigma
        settings = {
            "propagator": self.propagator.name,
            "equations": self.propagator.equations,
            "options": dict(problem.options),
            "diagram": problem.diagram,
            **settings_of(problem.system),
            "kernel": sigma.kernel if sigma else None,
            "kernel_selection": sigma.selection if sigma else None,
            "interaction": problem.system.interaction.kind,
            "size": problem.system.size,
            "driven": problem.drive is not None or problem.ramp is not None,
            "dt": problem.dt,
            "steps": problem.steps,
            "steps_done": self.recorder.done,
            "stride": self.recorder.stride,
            "ranks": problem.team.size,
            "seconds": self.seconds,
            **self.settings,
        }
        extras = {name: array for name, array in self._extras.items() if name != RESPONSE} | self.recorder.extras()
        return Run(**self.recorder.arrays(), settings=settings, extras=extras, physics=self.physics)

    def state(self) -> Mapping[str, Array] | None:
        """Return what the propagator needs to go on from here, or None if it cannot resume."""
        if self._latest is None:
            return {name: array for name, array in (self.problem.checkpoint or {}).items() if name not in self._extras}
        return self._latest.state() if self._latest.state else None


def prepare_kernel(propagator: Propagator, name: Any, problem: Setup) -> SelfEnergy | None:
    if not propagator.takes_kernel:
        if name is not None:
            raise InputError(f"{propagator.name} forms no self-energy and takes no kernel; leave out {name!r}")
        return None
    return for_system(_chosen_kernel(DEFAULT_KERNEL if name is None else name, problem), problem.system)


def _chosen_kernel(name: Any, problem: Setup) -> SelfEnergy:
    interaction = problem.system.kernel_interaction
    if (error := error_for_auto(name)) is None:
        kernel = single_kernel(name)
        if kernel.file:
            require_sound(kernel, interaction)
        return with_note_shown(SelfEnergy(kernel.record, interaction))

    def error_in_run(sigma: SelfEnergy) -> float:
        return estimated_error(for_system(sigma, problem.system), problem)

    sigma = fastest_kernel(interaction, error, free_motion(problem) if error else None, error_in_run)
    # Each rank may have timed another winner.
    agreed = problem.team.everyone(sigma.kernel)[0] if isinstance(problem, Problem) else sigma.kernel
    return sigma if sigma.kernel == agreed else self_energy(interaction, agreed)


def solve(problem: Problem, propagator: Propagator, sigma: SelfEnergy | None) -> Run:
    try:
        return run_to_end(Propagation(problem, propagator, None if problem.per_momentum else sigma))
    except BlowUp as blow_up:
        blow_up.advice = blow_up.advice or advice(blow_up.run, problem, propagator)
        raise


def run_to_end(propagation: Propagation, progress: Progress | None = None) -> Run:
    for done in propagation:
        if progress:
            progress(done, propagation.problem.steps)
    return propagation.run()
