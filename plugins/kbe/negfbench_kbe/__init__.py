"""The two-time Kadanoff-Baym equations: O(N_t³) time, O(N_t² N²) memory, any kernel.

With `memory=T`, Σ(t, t′) is dropped beyond t − t′ = T, as in NESSi 2.0. Time is then linear in N_t, and memory bounded.
A lattice that repeats from cell to cell is solved for each momentum, which takes N in place of N³ and N².
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import negfbench as nb
from negfbench.toolkit import evolve_with_memory, require_memory

from .space import Momenta, OneCell, per_momentum, wants_momenta
from .window import window_of

THERMAL = "thermal"


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .two_time import TwoTime

    space = Momenta(problem) if problem.per_momentum else OneCell(problem)
    green, done = TwoTime(space), problem.start
    for steps in evolve_with_memory(space.problem, green):
        done += steps.rho.size // space.problem.rho0.size
        yield replace(steps, rho=space.as_steps(steps.rho), extras=partial(green.extras, done))


def validate(problem: nb.Problem) -> None:
    window_of(problem)
    if (ranks := problem.team.size) > 1 and not problem.per_momentum:
        raise nb.InputError(
            f"kbe cannot be shared among {ranks} ranks unless it solves a periodic lattice for each k; "
            "run it without mpiexec"
        )
    if ranks > _momenta(problem):
        raise nb.InputError(f"kbe cannot share {_momenta(problem)} momenta among {ranks} ranks; start fewer")
    if ranks > 1 and problem.team.rank == 0:
        what = "the whole G(t, t′), which rank 0 gathers,"
        require_memory(_history_bytes(problem) * (1 + 1 / ranks), what, "use fewer steps, or a memory")


def equilibrium(preparation: nb.Preparation) -> nb.State:
    from .thermal import thermal_state

    return thermal_state(preparation)


def validate_equilibrium(preparation: nb.Preparation) -> None:
    from .thermal import read_options

    read_options(preparation.system, preparation.options)
    wants_momenta(preparation.system, preparation.options)


def _momenta(problem: nb.Problem) -> int:
    return math.prod(problem.system.cells or ()) if problem.per_momentum else 1


def _history_bytes(problem: nb.Problem) -> float:
    points_in_tau = len(problem.initial.arrays["tau"]) if problem.initial else 0
    held = min(problem.steps, window_of(problem).longest)
    return 16 * problem.system.size**2 / _momenta(problem) * (held + 6 + points_in_tau) * (held + 50)


def memory(problem: nb.Problem) -> float:
    """Return each rank's share, twice if a copy is gathered, and the few whole matrices that a lattice hands back."""
    ranks, whole = problem.team.size, 160 * problem.system.size**2 * problem.per_momentum
    return _history_bytes(problem) * min(2, ranks) / ranks + whole


def cost(problem: nb.Problem) -> float:
    """Return the seconds of about three rounds per step, each with two Σ and the integrals at every earlier time."""
    n, held = problem.system.size, min(problem.steps, window_of(problem).longest)
    if problem.per_momentum:
        m = n / _momenta(problem)
        return 0.5 + problem.steps * (1e-3 + (300 * n**2 + 1000 * held * n * m + 5 * held**2 * n * m**2) / 15e9)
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
            options={"memory": None, "momentum": True},
            per_momentum=per_momentum,
            parallel=True,
            truncation=("sigma_at_cut", "take a longer memory, or leave it out"),
            validate=validate,
            memory=memory,
            cost=cost,
            equilibrium=equilibrium,
            equilibrium_options={"beta": None, "mu": None, "tolerance": 1e-10, "iterations": 200, "momentum": True},
            validate_equilibrium=validate_equilibrium,
            states=(THERMAL,),
            spin_orbitals=True,
        )
    ]
