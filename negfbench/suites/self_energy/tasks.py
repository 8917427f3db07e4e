"""Which interactions, sizes and batch lengths are timed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arguments import whole_numbers
from ...errors import InputError, unknown_name
from ...evaluating.portable import own_interaction
from ...host.memory import require_memory
from ...inputs.named_cases import build_case
from ...model.interactions import KINDS, Interaction, require_interaction
from ...model.samples import FAMILIES, FreeMotion, kind_of, require_sample_fits, sample_interaction
from ...registry.listings import cases

DEFAULT_SIZES = {
    "diagonal": (8, 16, 32, 64),
    "symmetric": (6, 10, 16, 32, 48, 64),
    "general": (4, 6, 10, 16, 24, 32),
}
CASE_SIZES = (16, 24, 32)
LONG_BATCH = 256
# Above these sizes one matrix already hides the cost of a call, so a batch has nothing to add.
LARGEST_BATCHED = {"diagonal": 64, "symmetric": 24, "general": 16}
TOO_SLOW_BY_DEFAULT = {("general", 16)}

Interactions = Sequence[str | Interaction] | Mapping[str, Interaction] | str | Interaction


@dataclass(frozen=True)
class Task:
    """One workload's input: on the user's own interaction or else on a seeded one of the family `label`."""

    label: str
    size: int
    batch: int
    own: Interaction | None = None
    motion: FreeMotion | None = None
    """For a case, which has Green's functions of its own."""

    def interaction(self, seed: int) -> Interaction:
        return self.own or sample_interaction(self.label, self.size, seed)


def tasks_for(
    interactions: Interactions | None, sizes: Sequence[int] | None, batches: Sequence[int] | None
) -> list[Task]:
    """Small before large, so that each cost can be forecast from the last."""
    sizes = None if sizes is None else whole_numbers("a size", sizes)
    batches = None if batches is None else whole_numbers("a batch length", batches)
    tasks = []
    for label, own, motion in _interactions(KINDS if interactions is None else interactions, sizes):
        kind = own.kind if own else kind_of(label)
        for size in [own.size] if own else DEFAULT_SIZES[kind] if sizes is None else sizes:
            if own is None:
                require_sample_fits(label, size)
            is_chosen = sizes or (own and not motion)
            batched = size <= LARGEST_BATCHED[kind] and (is_chosen or (kind, size) not in TOO_SLOW_BY_DEFAULT)
            default_batches = (1, LONG_BATCH) if batched else (1,)
            for batch in default_batches if batches is None else batches:
                require_memory(16 * 16 * batch * size**2, f"a batch of {batch} at N_b = {size}", "shorten it")
                tasks.append(Task(label, size, batch, own, motion))
    if not tasks:
        raise InputError("there is nothing to measure: give at least one interaction, size and batch length")
    return tasks


def _interactions(
    interactions: Interactions, sizes: Sequence[int] | None
) -> Iterator[tuple[str, Interaction | None, FreeMotion | None]]:
    """A case becomes one interaction for each size."""
    for label, own in _labelled(interactions):
        if own or label in FAMILIES:
            yield label, own, None
            continue
        if label not in cases():
            raise unknown_name("interaction or case", label, [*FAMILIES, *cases()])
        case = cases()[label]
        for size in sizes or sorted({case.size, *CASE_SIZES}):
            try:
                yield label, *of_case(case, size)
            except InputError:
                if sizes or size == case.size:
                    raise


def of_case(case: Any, size: int) -> tuple[Interaction, FreeMotion]:
    setup = build_case(case, size)
    system = setup.system
    fock = system.h + system.mean_field(setup.rho0)
    return own_interaction(system.kernel_interaction), FreeMotion(fock, np.asarray(setup.rho0))


def _labelled(interactions: Interactions) -> list[tuple[str, Interaction | None]]:
    if isinstance(interactions, Mapping):
        return [(str(label), require_interaction(own)) for label, own in interactions.items()]
    labelled: list[tuple[str, Interaction | None]] = []
    for entry in dict.fromkeys(interactions if isinstance(interactions, list | tuple) else [interactions]):
        if isinstance(entry, str):
            labelled.append((entry, None))
            continue
        own = require_interaction(entry)
        twins = sum(1 for _, other in labelled if other and (other.kind, other.size) == (own.kind, own.size))
        labelled.append((f"own {own.kind}" + (f" {twins + 1}" if twins else ""), own))
    return labelled
