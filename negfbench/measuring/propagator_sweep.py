"""Time propagators against N_t, against N_b, and against the precision that they reach."""

import platform
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..model.validation import Array, whole_number
from ..registry.loading import propagators, registry
from ..registry.records import Case, Propagator
from ..running.health import BlowUp
from ..running.propagate import pose, prepare_kernel, solve
from .cells import RunCell
from .conformance import run_isolated
from .machine import Yardstick
from .worker import Failure, Worker

STUDIES = ("steps", "size", "precision")
DEFAULT_STEPS = (50, 100, 200, 400, 800)
DEFAULT_SIZES = (6, 8, 12, 16, 24)
SIZE_STUDY_STEPS = 50
PRECISION_SIZE = 6
PRECISION_DURATION = 4.0
# The last of each ladder is the reference for the others.
PRECISION_STEPS = (20, 40, 80, 240)
PRECISION_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-12)
SECONDS_PER_CELL = 0.25
MOST_SAMPLES = 6


class RunStopwatch:
    """One run, warmed up. This lives in a worker."""

    def __init__(self, propagator: Propagator, case: Case, point: RunCell) -> None:
        options = {"tolerance": point.tolerance} if point.tolerance else {}
        try:
            self.problem = pose(case.build(point.size), point.dt, point.steps, propagator, options)
            self.sigma = prepare_kernel(propagator, point.kernel, self.problem)
        except InputError as error:
            raise Failure("skipped", str(error)) from None
        self.propagator, self.yardstick = propagator, Yardstick()
        self._time(1)

    def _time(self, steps: int) -> float:
        start = time.perf_counter()
        try:
            self.final = solve(replace(self.problem, steps=steps), self.propagator, self.sigma).rho[-1]
        except BlowUp as error:
            raise Failure("skipped", str(error)) from None
        return time.perf_counter() - start

    def sample(self) -> tuple[tuple[float, float], Array]:
        return self.yardstick.around(lambda: self._time(self.problem.steps)), self.final


@dataclass
class PropagatorSweep:
    """A propagator is timed only if it passes its conformance checks."""

    chosen: list[Propagator]
    case: Case
    steps: Sequence[int]
    sizes: Sequence[int]
    kernel: str
    budget: float
    new_worker: Callable[[], Worker]

    def __post_init__(self) -> None:
        self.steps = sorted({whole_number("a step count", count) for count in self.steps})
        self.sizes = sorted({whole_number("a size", size) for size in self.sizes})
        self._faults: dict[str, Failure | None] = {}

    def is_done(self, study: str, earlier: list[RunCell]) -> bool:
        keys = {cell.key for cell in earlier}
        return all(point.key in keys for each in self.chosen for point in self._timed_points(each, study))

    def _timed_points(self, propagator: Propagator, study: str) -> list[RunCell]:
        return self._ladder(propagator, study)[: -1 if study == "precision" else None]

    def study(self, name: str) -> list[RunCell]:
        with ExitStack() as stack:
            workers = {each.name: stack.enter_context(self.new_worker()) for each in self.chosen}
            references = self._references() if name == "precision" else {}
            cells: list[RunCell] = []
            for rung in zip(*(self._timed_points(each, name) for each in self.chosen), strict=True):
                cells += self._side_by_side(list(rung), workers, cells, dict(references))
        return cells

    def _ladder(self, propagator: Propagator, study: str) -> list[RunCell]:
        def point(size: int, steps: int, dt: float, tolerance: float | None = None) -> RunCell:
            kernel = self.kernel if propagator.takes_kernel else None
            place: dict[str, Any] = {"size": size, "steps": steps, "dt": dt, "tolerance": tolerance, "kernel": kernel}
            return RunCell(
                propagator=propagator.name, case=self.case.name, study=study, status="ok", host=platform.node(), **place
            )

        if study == "steps":
            return [point(self.case.size, steps, self.case.dt) for steps in self.steps]
        if study == "size":
            return [point(size, SIZE_STUDY_STEPS, self.case.dt) for size in self.sizes]
        if "tolerance" in propagator.options:
            steps = PRECISION_STEPS[0]
            return [point(PRECISION_SIZE, steps, PRECISION_DURATION / steps, each) for each in PRECISION_TOLERANCES]
        return [point(PRECISION_SIZE, steps, PRECISION_DURATION / steps) for steps in PRECISION_STEPS]

    def _references(self) -> dict[str, Array]:
        """The final ρ of each set of equations, from the first installed propagator that solves them."""
        found = {}
        for equations in dict.fromkeys(each.equations for each in self.chosen):
            first = next(each for each in propagators().values() if each.equations == equations)
            with self.new_worker() as worker, suppress(Failure):
                worker.hold(RunStopwatch, first, self.case, self._ladder(first, "precision")[-1])
                found[equations] = worker.ask("sample")[1]
        return found

    def _admit(self, propagator: Propagator, point: RunCell, earlier: list[RunCell], timeout: float) -> None:
        if propagator.name not in self._faults:
            failed = [each for each in run_isolated(propagator, timeout) if each.status != "ok"]
            self._faults[propagator.name] = (
                Failure(failed[0].status, f"{failed[0].check}: {failed[0].detail}") if failed else None
            )
        if fault := self._faults[propagator.name]:
            raise fault
        timed = [cell for cell in earlier if cell.propagator == propagator.name and cell.ok]
        if timed and point.study != "precision":
            # Memory is the only sign of an exponential cost before it is too late.
            by_size = max(
                (point.size / timed[-1].size) ** 4,
                self._memory(propagator, point) / self._memory(propagator, timed[-1]),
            )
            growth = (point.steps / timed[-1].steps) ** 2 if point.study == "steps" else by_size
            if (forecast := timed[-1].seconds * growth) > 2 * self.budget:
                raise Failure("skipped", f"a run could take {forecast:.2g} s; the budget is {self.budget:g} s")

    def _memory(self, propagator: Propagator, point: RunCell) -> float:
        try:
            problem = pose(self.case.build(point.size), point.dt, point.steps, propagator)
        except InputError as error:
            raise Failure("skipped", str(error)) from None
        return max(1.0, propagator.memory(problem)) if propagator.memory else 1.0

    def _side_by_side(
        self, points: list[RunCell], workers: dict[str, Worker], earlier: list[RunCell], references: dict[str, Array]
    ) -> list[RunCell]:
        for turn in range(MOST_SAMPLES):
            for index, (propagator, point) in enumerate(zip(self.chosen, points, strict=True)):
                worker = workers[propagator.name]
                if not point.ok or sum(point.samples) > SECONDS_PER_CELL:
                    continue
                try:
                    if turn == 0:
                        self._admit(propagator, point, earlier, worker.timeout)
                        worker.hold(RunStopwatch, propagator, self.case, point)
                    (seconds, reading), final = worker.ask("sample")
                except Failure as failure:
                    points[index] = replace(
                        point, status=failure.status, detail=failure.detail, samples=[], yardsticks=[]
                    )
                    continue
                if turn == 0 and propagator.equations in references:
                    point = replace(point, error=float(np.abs(final - references[propagator.equations]).max()))
                elif turn == 0 and point.study != "precision":
                    references[propagator.equations] = final
                points[index] = replace(
                    point, samples=[*point.samples, seconds], yardsticks=[*point.yardsticks, reading]
                )
        return points


def chosen_propagators(names: Sequence[str]) -> list[Propagator]:
    if list(names) == ["all"]:
        return list(propagators().values())
    return [registry().find("propagator", name) for name in dict.fromkeys(names)]
