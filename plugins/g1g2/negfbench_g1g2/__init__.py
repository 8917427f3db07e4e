"""The HF-GKBA as an ODE for ρ and the two-particle correlator (the G1-G2 scheme), in time linear in N_t."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, in_threads, switched_state, switching_problem

if TYPE_CHECKING:
    from .motion import Motion
    from .resummed import Resummed

SECOND_BORN = "second-born"
SWITCHED = "switched"
# Below this size, the many small products of the quarter cost more than it saves.
SMALLEST_QUARTER = 12


def keeps_a_quarter(interaction: nb.Interaction) -> bool:
    return interaction.kind == "general" and interaction.size >= SMALLEST_QUARTER


def motion_of(problem: nb.Problem) -> "Motion | Resummed":
    if problem.diagram == SECOND_BORN:
        from .motion import Motion

        return Motion(problem)
    from .resummed import Resummed

    return Resummed(problem)


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    return motion_of(problem).steps()


def equilibrium(preparation: nb.Preparation) -> nb.State:
    from .switched import switch

    return switched_state(preparation, switch)


def validate(problem: nb.Problem) -> None:
    AdaptiveStepper.validate(problem)
    if problem.team.size > 1 and problem.diagram != SECOND_BORN:
        raise nb.InputError(f"g1g2 cannot share {problem.diagram} among ranks; run it without mpiexec, on threads")
    if problem.team.size > problem.system.size:
        raise nb.InputError(f"g1g2 can use at most N_b = {problem.system.size} ranks, not {problem.team.size}")


def memory(problem: nb.Problem) -> float:
    """Taking up a state's correlator needs two copies of it."""
    return _own_memory(problem) + (32 * problem.system.size**4 if problem.initial else 0)


def _own_memory(problem: nb.Problem) -> float:
    n, kind = problem.system.size, problem.system.interaction.kind
    if problem.diagram != SECOND_BORN:
        # The stepper's arrays and temporaries, g and B with the blocks, and the rearranged copies of a general v.
        stored = 4 * n**2 * (n + 1) ** 2
        copies = 7 * problem.system.interaction.dense().nbytes if kind == "general" else 0
        return (AdaptiveStepper.COPIES + 11) * stored + 32 * n**4 + copies
    if keeps_a_quarter(problem.system.interaction):
        cubes = AdaptiveStepper.COPIES * 4 * n**2 * (n + 2) ** 2 / problem.team.size
        threads = len(in_threads(lambda *_: None, n**2, 20 * n**5 / problem.team.size))
        return cubes + 2 * problem.system.interaction.dense().nbytes + (60 + 240 * threads) * n**3
    correlator = 2 * n**2 * (n + 1) ** 2 if kind == "diagonal" else 16 * n**4
    replicated = 3 * problem.system.interaction.dense().nbytes if kind == "general" else 0
    return (AdaptiveStepper.COPIES + 2) * correlator / problem.team.size + replicated


def cost(problem: nb.Problem) -> float:
    """About seven steps per radian of the fastest level, and thirty to get going."""
    n, kind = problem.system.size, problem.system.interaction.kind
    spread = np.ptp(np.linalg.eigvalsh(problem.fock(0.0, problem.rho0)))
    steps = 30 + 7 * problem.dt * problem.steps * max(problem.system.energy_scale, float(spread))
    flops = {"diagonal": 4, "symmetric": 24, "general": 72}[kind] * n**5
    if keeps_a_quarter(problem.system.interaction):
        flops = 30 * n**5
    if problem.diagram != SECOND_BORN:
        flops = 40 * n**5 + 3 * n**6 * (kind == "general")
    return steps * (2e-4 + flops / 12e9) + 1e-5 * problem.steps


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
            cost=cost,
            parallel=True,
            equilibrium=equilibrium,
            equilibrium_options={"duration": None, "tolerance": 1e-9},
            validate_equilibrium=switching_problem,
            states=(SWITCHED,),
            diagrams=(SECOND_BORN, "gw", "t-matrix", "dsl"),
            spin_orbitals=True,
        )
    ]
