"""The HF-GKBA with its memory integral: O(N_t²) time and O(N_t N²) memory, with any kernel."""

from collections.abc import Iterator

import negfbench as nb


def evolve(problem: nb.Problem) -> Iterator[nb.Steps]:
    from .schemes import SCHEMES

    scheme = problem.options["scheme"]
    if scheme not in SCHEMES:
        raise nb.InputError(f"unknown gkba scheme {scheme!r}; choose from: {', '.join(SCHEMES)}")
    return SCHEMES[scheme](problem)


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
            memory=lambda problem: 2 * 16 * problem.system.size**2 * problem.steps,
        )
    ]
