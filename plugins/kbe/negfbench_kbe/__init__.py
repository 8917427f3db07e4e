"""The two-time Kadanoff-Baym equations: O(N_t³) time, O(N_t² N²) memory, any kernel."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import negfbench as nb
from negfbench.toolkit import evolve_with_memory

THERMAL = "thermal"


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .two_time import TwoTime

    green = TwoTime(problem)
    done = problem.start
    for steps in evolve_with_memory(problem, green):
        done += steps.rho.size // problem.rho0.size
        yield replace(steps, extras=partial(green.triangles, done))


def equilibrium(preparation: nb.Preparation) -> nb.State:
    from .thermal import thermal_state

    return thermal_state(preparation)


def memory(problem: nb.Problem) -> float:
    points_in_tau = len(problem.initial.arrays["tau"]) if problem.initial else 0
    return 16 * problem.system.size**2 * (problem.steps + 6 + points_in_tau) * (problem.steps + 50)


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="kbe",
            summary="two-time Kadanoff-Baym equations, O(N_t³)",
            evolve=evolve,
            equations="kbe",
            order=4,
            memory=memory,
            equilibrium=equilibrium,
            equilibrium_options={"beta": None, "mu": None, "tolerance": 1e-10, "iterations": 200},
            states=(THERMAL,),
            spin_orbitals=True,
        )
    ]
