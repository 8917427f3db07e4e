"""New inputs for every timed call of a user's benchmark, drawn off the clock and in a process of their own."""

import math
import time
from collections.abc import Sequence
from itertools import count

import numpy as np

from ...display import counted, duration
from ...harness.conditions import Conditions
from ...harness.runner import Runner
from ...harness.sending import Parcel
from .answers import Answers, cost_at, new_inputs

# What drawing may cost for one turn, unless a single draw takes longer, and for all turns of one set-up.
TURN_SECONDS, VISIT_SECONDS = 5e-3, 0.25
# Draws that take longer are kept for the next processes, which have not seen them.
SLOW_SECONDS = 0.01
# Kernels within this factor make equally many calls, and so have exactly the same draws.
ALIKE = 3


class NewInputs:
    """The draws at one size. No process gets one twice."""

    def __init__(self, answers: Answers, size: int, conditions: Conditions) -> None:
        self.answers, self.size, self.conditions = answers, size, conditions
        self._numbers, self._seconds_per_draw, self._spent = count(), math.inf, 0.0
        self._kept: list[Parcel] = []
        self._generation = self._position = self._made = 0
        self._varies = False

    def begin_visit(self) -> None:
        self._spent = 0.0
        if self._generation != self.conditions.generation:
            self._generation, self._position = self.conditions.generation, 0

    def is_spent(self) -> bool:
        return self._spent > VISIT_SECONDS

    def for_turn(self, runners: Sequence[Runner], seconds: float) -> dict[Runner, list[Parcel]]:
        cost = cost_at(self.answers.benchmark.name, self.size)
        affordable = max(TURN_SECONDS, seconds) / self._seconds_per_draw
        wanted = {each: max(1, int(min(seconds / (each.forecast.seconds(cost) or 1), affordable))) for each in runners}
        calls = {each: max(n for n in wanted.values() if n <= ALIKE * own) for each, own in wanted.items()}
        draws = self._next(max(calls.values()))
        return {runner: draws[: calls[runner]] for runner in runners}

    def _next(self, wanted: int) -> list[Parcel]:
        if kept := self._kept[self._position : self._position + wanted]:
            self._position += len(kept)
            return kept
        start = time.perf_counter()
        draws = self.answers.ask(new_inputs, self.size, self.answers.seed, next(self._numbers), wanted)
        self._spent += (seconds := time.perf_counter() - start)
        self._seconds_per_draw = min(self._seconds_per_draw, seconds / wanted)
        self._made += wanted
        if self._seconds_per_draw > SLOW_SECONDS and self.conditions.may_keep(sum(each.nbytes for each in draws)):
            self._kept += draws
            self._position = len(self._kept)
        self._say_what_was_done(draws[0])
        return draws

    def _say_what_was_done(self, draw: Parcel) -> None:
        name, first = self.answers.benchmark.name, self.answers.at(self.size).first.inputs
        self._varies = (
            self._varies or draw.data != first.data or not all(map(np.array_equal, draw.buffers, first.buffers))
        )
        notes, key = self.conditions.notes, (name, self.size)
        if not self._varies:
            notes[key] = (
                f"Every draw of {name} at N = {self.size} is the same, which favours a kernel that remembers or that "
                "branches; draw the inputs from `rng`."
            )
        elif self._seconds_per_draw > SLOW_SECONDS:
            notes[key] = (
                f"A draw of {name} at N = {self.size} takes {duration(self._seconds_per_draw).text}, so its times are "
                f"from only {counted(self._made, 'draw')}, of which no process had one twice."
            )
        else:
            notes.pop(key, None)
