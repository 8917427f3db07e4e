"""The HF-GKBA with its memory integral: O(N_t²) time and O(N_t N²) memory, with any kernel."""

from collections.abc import Iterator
from dataclasses import replace

import negfbench as nb
from negfbench.toolkit import switching_problem

SCHEMES = ("gregory", "plain")


def validate(problem: nb.Problem) -> None:
    if (scheme := problem.options["scheme"]) not in SCHEMES:
        raise nb.InputError(f"unknown gkba scheme {scheme!r}; choose from: {', '.join(SCHEMES)}")


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .schemes import gregory, plain

    return plain(problem) if problem.options["scheme"] == "plain" else gregory(problem)


def equilibrium(preparation: nb.Preparation) -> nb.State:
    """A memory integral never forms the correlator. g1g2 does, from the same equations."""
    solver = nb.propagators().get("g1g2")
    if not solver or not solver.equilibrium:
        raise nb.Unsupported("gkba has its states prepared by g1g2, which is not installed or is too old")
    state = solver.equilibrium(preparation)
    return replace(state, settings={**state.settings, "kernel": None})


def memory(problem: nb.Problem) -> float:
    n = problem.system.size
    return 16 * (2 * n**2 * problem.steps + (5 * n**4 if problem.initial else 0)) / problem.team.size


def cost(problem: nb.Problem) -> float:
    """Two Σ and 32 N³ flops per pair of times, after half a second to load a compiled kernel."""
    n = problem.system.size
    sigma = {"diagonal": 14 * n**2, "symmetric": 4 * n**4, "general": 15 * n**5}[problem.system.interaction.kind]
    per_step = 5e-4 + (20 * n**5 / 15e9 if problem.initial else 0)
    return 0.5 + per_step * problem.steps + problem.steps**2 / 2 * (2 * sigma + 32 * n**3) / 15e9


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="gkba",
            summary="HF-GKBA with the memory integral, O(N_t²)",
            evolve=evolve,
            equations="gkba",
            order=4,
            options={"scheme": "gregory"},
            validate=validate,
            cost=cost,
            parallel=True,
            memory=memory,
            equilibrium=equilibrium,
            equilibrium_options={"duration": None, "tolerance": 1e-9},
            validate_equilibrium=switching_problem,
            states=("switched",),
            spin_orbitals=True,
        )
    ]
