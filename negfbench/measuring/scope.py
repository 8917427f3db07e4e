"""What the arguments of `measure` ask to be timed, checked before any process starts."""

from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from ..evaluating.eligible import second_born_kernels
from ..model.validation import positive_number, whole_number
from ..registry.loading import registry
from .diagram_contest import setups_to_rank, solvers_of, valid_couplings
from .plan import listed, own_systems, plan, whole_numbers
from .run_studies import chosen_propagators
from .solve_contest import systems_to_solve

Names = Sequence[str] | None
Counts = Sequence[int] | None


class Scope:
    def __init__(
        self,
        *,
        kernels: Names,
        interactions: Any,
        sizes: Counts,
        batches: Counts,
        propagators: Names,
        case: str,
        steps: Counts,
        gf2: float | None,
        diagrams: Names,
        couplings: Sequence[float] | None,
        seed: int,
    ) -> None:
        own = own_systems(interactions)
        self.seed, self.case = whole_number("seed", seed, least=0), case
        self.beta = None if gf2 is None else positive_number("β of GF2", gf2)
        self._counts = {"sizes": sizes, "batches": batches, "steps": steps}
        if self.beta and batches is not None:
            raise InputError("GF2 has its own batch, one Σ for each imaginary time; leave out the batch lengths")

        # Beside other work, kernels are timed only if something was said for them.
        for_kernels = kernels is not None or self.beta or (interactions is not None and not (own and diagrams))
        with_kernels = for_kernels or not (propagators or diagrams)
        named = second_born_kernels(listed(kernels)) if with_kernels else []
        # An estimate is of no use at a sample count that nobody chose.
        self.kernels = [kernel for kernel in named if kernels is not None or not kernel.stochastic]
        if with_kernels and not self.kernels:
            raise InputError("there is no kernel to measure")
        self.tasks = []
        if with_kernels and not self.beta:
            of_systems = {label: system.kernel_interaction for label, system in own.items()}
            self.tasks = plan(of_systems or interactions, sizes, batches)
        self.systems = list(systems_to_solve(interactions, sizes, self.seed)) if self.beta else []

        self.propagators = chosen_propagators(listed(propagators) or [])
        self.diagrams = solvers_of(listed(diagrams) or [])
        if couplings is not None and not self.diagrams:
            raise InputError("couplings are for the ranking of diagrams; name some, or all")
        self.couplings = valid_couplings(couplings)
        self.setups = setups_to_rank(own, registry().find("case", case), sizes) if self.diagrams else []

        self._labels = [*(task.label for task in self.tasks), *(label for label, _ in self.systems), *own]
        self.has_runs = bool(self.propagators or self.systems or self.diagrams)
        own_sizes = any(task.own for task in self.tasks) or (
            self.has_runs and interactions is not None and not self.tasks
        )
        self.has_chosen_sizes = sizes is not None or steps is not None or own_sizes

    def settings(self) -> dict[str, Any]:
        """As they are stored, and taken up again by a sweep that resumes."""
        settings: dict[str, Any] = {
            "kernels": [kernel.name for kernel in self.kernels] or None,
            "interactions": list(dict.fromkeys(self._labels)) or None,
            "propagators": [propagator.name for propagator in self.propagators] or None,
            "case": self.case if self.propagators or self.diagrams else None,
            **{name: None if each is None else whole_numbers("a value", each) for name, each in self._counts.items()},
            "seed": self.seed,
        }
        if self.diagrams:
            settings |= {
                "diagrams": list(dict.fromkeys(name for _, name in self.diagrams)),
                "couplings": self.couplings,
            }
        return settings | ({"gf2": self.beta} if self.beta else {})
