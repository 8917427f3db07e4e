"""The many-body wave function: the yardstick for the approximations."""

import math
from collections.abc import Iterator

import numpy as np

import negfbench as nb
from negfbench.toolkit import AdaptiveStepper, require_memory

GROUND = "ground"
MOST_STATES = 1_000_000
MOST_ORBITALS = 64
PURITY_TOLERANCE = 1e-7


def filled_orbitals(problem: nb.Problem) -> int:
    return round(np.trace(problem.rho0).real)


def validate(problem: nb.Problem) -> None:
    AdaptiveStepper.validate(problem)
    occupations = np.linalg.eigvalsh(problem.rho0)
    worst = occupations[np.abs(occupations - 0.5).argmin()]
    if min(worst, 1 - worst) > PURITY_TOLERANCE and not problem.initial:
        raise nb.InputError(
            f"exact starts from one determinant, but rho0 is a mixed state with a natural occupation of {worst:.8g}"
        )
    if problem.ramp is not None and not problem.ramp_mean_field:
        raise nb.InputError(
            "exact cannot ramp the correlation alone, because no Hamiltonian does that; "
            "ramp the whole interaction (ramp_mean_field, or mean_field = true under [switching])"
        )
    _require_within_limits(problem.system, filled_orbitals(problem))


def _require_within_limits(system: nb.System, particles: int) -> None:
    size = system.size
    states = math.comb(size, particles) ** system.capacity
    if states > MOST_STATES or size > MOST_ORBITALS:
        closed, mend = math.comb(size // 2, particles // 2) ** 2, ""
        if system.spin == 0 and closed <= MOST_STATES:
            mend = (
                ", as spin orbitals hold every spin, which a drive may mix; if the Hamiltonian is the same for both "
                f"spins, leave out spin_orbitals and spin, and it holds only the {closed:,} of spin 0"
            )
        raise nb.InputError(
            f"exact is limited to {MOST_STATES:,} states and {MOST_ORBITALS} orbitals, "
            f"but {system.capacity * particles} electrons in {size} orbitals have {states:,} states{mend}"
        )


def memory(problem: nb.Problem) -> float:
    return _bytes(problem.system, filled_orbitals(problem))


def _bytes(system: nb.System, particles: int) -> float:
    size = system.size
    strings = math.comb(size, particles)
    excitations = strings * particles * (size - particles + 1)
    if system.spin_orbitals:
        products = 40 * size**2 * strings + 30 * excitations if system.interaction.kind == "general" else 0
        return 2 * AdaptiveStepper.COPIES * 16 * strings + 100 * excitations + 16 * particles**2 * strings + products
    operators = 20 * size**2 * excitations if system.interaction.kind == "general" else 0
    return 4 * AdaptiveStepper.COPIES * 16 * strings**2 + operators


def cost(problem: nb.Problem) -> float:
    """Return the seconds, from those per radian of the fastest level and per many-body state."""
    system = problem.system
    spread = max(system.energy_scale, float(np.ptp(np.linalg.eigvalsh(problem.fock(0.0, problem.rho0)))))
    states = math.comb(system.size, filled_orbitals(problem)) ** system.capacity
    per_state = 6e-7 * system.size**2 if system.interaction.kind == "general" else 2e-6
    return spread * problem.dt * problem.steps * (3e-3 + states * per_state)


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .motion import steps

    return steps(problem, filled_orbitals(problem))


def validate_equilibrium(preparation: nb.Preparation) -> None:
    system, tolerance = preparation.system, preparation.options["tolerance"]
    if not isinstance(tolerance, float) or not 0 < tolerance < 1:
        raise nb.InputError(f"tolerance must be a number between 0 and 1, got {tolerance!r}")
    if system.n_electrons is None:
        raise nb.InputError("a ground state needs an electron count: System(h, interaction, n_electrons=...)")
    particles = system.n_electrons // system.capacity
    _require_within_limits(system, particles)
    require_memory(2 * _bytes(system, particles), "the exact ground state", "choose a smaller basis")


def equilibrium(preparation: nb.Preparation) -> nb.State:
    from .ground import ground_state

    validate_equilibrium(preparation)
    return ground_state(preparation.system, preparation.options["tolerance"])


@nb.hookimpl
def negfbench_propagators() -> list[nb.Propagator]:
    return [
        nb.Propagator(
            name="exact",
            summary="the many-body wave function, for small systems",
            evolve=evolve,
            equations="schroedinger",
            takes_kernel=False,
            options={"tolerance": 1e-9},
            validate=validate,
            memory=memory,
            cost=cost,
            equilibrium=equilibrium,
            equilibrium_options={"tolerance": 1e-10},
            validate_equilibrium=validate_equilibrium,
            states=(GROUND,),
            diagrams=(),
            spin_orbitals=True,
        )
    ]
