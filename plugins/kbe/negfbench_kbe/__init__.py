"""The two-time Kadanoff-Baym equations from an uncorrelated state: O(N_t³) time, O(N_t² N²) memory, any kernel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import negfbench as nb
from negfbench.toolkit import evolve_with_memory


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .two_time import TwoTime

    green = TwoTime(problem)
    done = problem.start
    for steps in evolve_with_memory(problem, green):
        done += steps.rho.size // problem.rho0.size
        yield replace(steps, extras=partial(green.triangles, done))


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="kbe",
            summary="two-time Kadanoff-Baym equations, O(N_t³)",
            evolve=evolve,
            equations="kbe",
            order=4,
            memory=lambda problem: 16 * problem.system.size**2 * (problem.steps + 6) * (problem.steps + 50),
        )
    ]
