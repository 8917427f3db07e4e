"""The HF-GKBA with its memory integral: O(N_t²) time and O(N_t N²) memory, with any kernel."""

from collections.abc import Iterator

import negfbench as nb

SCHEMES = ("gregory", "plain")


def validate(problem: nb.Problem) -> None:
    if (scheme := problem.options["scheme"]) not in SCHEMES:
        raise nb.InputError(f"unknown gkba scheme {scheme!r}; choose from: {', '.join(SCHEMES)}")


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .schemes import gregory, plain

    return plain(problem) if problem.options["scheme"] == "plain" else gregory(problem)


def cost(problem: nb.Problem) -> float:
    """Two Σ and 32 N³ flops per pair of times, after half a second to load a compiled kernel."""
    n = problem.system.size
    sigma = {"diagonal": 14 * n**2, "symmetric": 4 * n**4, "general": 15 * n**5}[problem.system.interaction.kind]
    return 0.5 + 5e-4 * problem.steps + problem.steps**2 / 2 * (2 * sigma + 32 * n**3) / 15e9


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
            memory=lambda problem: 2 * 16 * problem.system.size**2 * problem.steps / problem.team.size,
        )
    ]
