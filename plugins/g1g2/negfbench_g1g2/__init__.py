"""The HF-GKBA as an ODE for ρ and the two-particle correlator (the G1-G2 scheme), in time linear in N_t."""

from collections.abc import Iterator

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .motion import Motion

    return Motion(problem).steps()


def validate(problem: nb.Problem) -> None:
    if problem.team.size > problem.system.size:
        raise nb.InputError(f"g1g2 can use at most N_b = {problem.system.size} ranks, not {problem.team.size}")


def memory(problem: nb.Problem) -> float:
    n, kind = problem.system.size, problem.system.interaction.kind
    correlator = 2 * n**2 * (n + 1) ** 2 if kind == "diagonal" else 16 * n**4
    replicated = 3 * problem.system.interaction.dense().nbytes if kind == "general" else 0
    return (AdaptiveStepper.COPIES + 2) * correlator / problem.team.size + replicated


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="g1g2",
            summary="HF-GKBA as an ODE for the correlator, O(N_t)",
            evolve=evolve,
            equations="gkba",
            takes_kernel=False,
            options={"tolerance": 5e-8},
            validate=validate,
            memory=memory,
            parallel=True,
        )
    ]
