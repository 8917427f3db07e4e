"""The equation of ρ and the energy of the GKBA, with ρ and the correlator derived from orbitals and pair amplitudes.

Its natural occupations cannot leave [0, 1]. It is this project's own variant, and not a published method. It is close
to TD-OMP2 (Kristiansen et al., arXiv:2112.13611) and to TD-OCEPA0.
"""

from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, require_memory, switched_state, switching_problem

STATE = "pairs"
PURITY_TOLERANCE = 1e-7
# Nothing grows while it waits, so it can switch this much more slowly than the GKBA.
SLOWNESS = 4


def validate(problem: nb.Problem) -> None:
    AdaptiveStepper.validate(problem)
    occupations = np.linalg.eigvalsh(problem.rho0)
    worst = occupations[np.abs(occupations - 0.5).argmin()]
    if min(worst, 1 - worst) > PURITY_TOLERANCE and not problem.initial:
        raise nb.InputError(
            f"pairs starts from one determinant of a closed shell, but rho0 has a natural occupation of {worst:.8g}; "
            "start from Hartree-Fock, or from the whole State that pairs prepares"
        )


def memory(problem: nb.Problem) -> float:
    n, o = problem.system.size, round(np.trace(problem.rho0).real)
    stepper = 16 * (AdaptiveStepper.COPIES + 6) * (2 * n**2 + (o * (n - o)) ** 2)
    is_general = problem.system.interaction.kind == "general"
    integrals = 2 * problem.system.interaction.dense().nbytes + 48 * n**3 * o if is_general else 0
    return stepper + integrals + 20 * 16 * (n * o) ** 2


def cost(problem: nb.Problem) -> float:
    """Return the seconds of about twenty rates per radian of the fastest level."""
    n, o = problem.system.size, round(np.trace(problem.rho0).real)
    spread = max(problem.system.energy_scale, float(np.ptp(np.linalg.eigvalsh(problem.fock(0.0, problem.rho0)))))
    flops = 16 * (o * (n - o)) ** 3 + 8 * n**2 * o**3 * (n - o) + 100 * n**3 * o**2
    flops += n**4 * o * (o + 6) * (problem.system.interaction.kind == "general")
    return 20 * spread * problem.dt * problem.steps * (1e-4 + flops / 25e9)


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .motion import Motion

    return Motion(problem).steps()


def equilibrium(preparation: nb.Preparation) -> nb.State:
    return switched_state(preparation, switch, SLOWNESS)


def switch(problem: nb.Problem) -> nb.State:
    from .motion import Motion

    require_memory(memory(problem), f"the state of pairs with N_b = {problem.system.size}", "choose a smaller basis")
    motion = Motion(problem)
    for _ in motion.steps():
        pass
    y = motion.stepper.y
    now, rates = motion.parts(y), motion.parts(motion.rate(motion.stepper.t, y))
    return nb.State(
        kind=STATE,
        rho=now.rho,
        correlation_energy=motion.energy_unit * now.energy[0].real,
        residual=max(np.abs(rates.rho).max(), np.abs(rates.T).max(initial=0)),
        arrays={"orbitals": now.u, "amplitudes": now.T},
    )


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="pairs",
            summary="orbitals and pair amplitudes, physical over long times, O(N_t)",
            evolve=evolve,
            equations="pairs",
            takes_kernel=False,
            options={"tolerance": 1e-8},
            validate=validate,
            memory=memory,
            cost=cost,
            equilibrium=equilibrium,
            equilibrium_options={"duration": None, "tolerance": 1e-9},
            validate_equilibrium=switching_problem,
            states=(STATE,),
            diagrams=("dsl", "second-born"),
            stands_in_for=("gkba",),
        )
    ]
