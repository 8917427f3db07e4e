"""The two-time Kadanoff-Baym equations: O(N_t³) time, O(N_t² N²) memory, any kernel.

With `memory=T`, Σ(t, t′) is dropped beyond t − t′ = T, as in NESSi 2.0. Time is then linear in N_t, and memory bounded.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import negfbench as nb
from negfbench.toolkit import evolve_with_memory

from .window import window_of

THERMAL = "thermal"


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .two_time import TwoTime

    green = TwoTime(problem)
    done = problem.start
    for steps in evolve_with_memory(problem, green):
        done += steps.rho.size // problem.rho0.size
        yield replace(steps, extras=partial(green.extras, done))


def validate(problem: nb.Problem) -> None:
    window_of(problem)


def equilibrium(preparation: nb.Preparation) -> nb.State:
    from .thermal import thermal_state

    return thermal_state(preparation)


def validate_equilibrium(preparation: nb.Preparation) -> None:
    from .thermal import read_options

    read_options(preparation.system, preparation.options)


def memory(problem: nb.Problem) -> float:
    points_in_tau = len(problem.initial.arrays["tau"]) if problem.initial else 0
    held = min(problem.steps, window_of(problem).longest)
    return 16 * problem.system.size**2 * (held + 6 + points_in_tau) * (held + 50)


def cost(problem: nb.Problem) -> float:
    """Return the seconds of about three rounds per step, each with two Σ and the integrals at every earlier time."""
    n, held = problem.system.size, min(problem.steps, window_of(problem).longest)
    sigma = {"diagonal": 14 * n**2, "symmetric": 4 * n**4, "general": 15 * n**5}[problem.system.interaction.kind]
    return 0.5 + problem.steps * (1e-3 + (3 * held * sigma + 3 * held**2 * n**3) / 15e9)


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="kbe",
            summary="two-time Kadanoff-Baym equations, O(N_t³)",
            evolve=evolve,
            equations="kbe",
            order=4,
            options={"memory": None},
            truncation=("sigma_at_cut", "take a longer memory, or leave it out"),
            validate=validate,
            memory=memory,
            cost=cost,
            equilibrium=equilibrium,
            equilibrium_options={"beta": None, "mu": None, "tolerance": 1e-10, "iterations": 200},
            validate_equilibrium=validate_equilibrium,
            states=(THERMAL,),
            spin_orbitals=True,
        )
    ]
