"""The runs that asv times, each held against the stored end of a converged run of the same equations."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from negfbench_harness.harness.history.series import Key, Series
from negfbench_harness.registry.loading import cases, propagators
from negfbench_harness.suites.diagrams import DIAGRAM_SUITE
from negfbench_harness.suites.propagation import PROPAGATION_SUITE

SIZE = 6
STEPS = {"hubbard": 200, "ohno": 150, "methane": 60}
# Runs in which the long sums of kbe and the correlator of g1g2 take nearly all the time: case, N_b and steps.
HEAVY = {"kbe": ("hubbard", 10, 100), "g1g2": ("methane", 24, 4)}
OWN_CASE = "its own case"
# A run for each k: case, N_b and steps.
LATTICE = ("square", 64, 128)
DIAGRAM_SIZE, DIAGRAM_COUPLING = 8, 0.5
# Written by tools/make_converged_ends.py.
CONVERGED_ENDS = Path(__file__).with_name("converged_ends.npz")


def end_key(record: Any, case: str, size: int) -> str:
    """Its default diagram is named unless that is second Born."""
    diagram = [name for name in record.diagrams[:1] if name != "second-born"]
    return "/".join([record.equations, *diagram, case, str(size)])


def converged_rho(propagator: str, case: str, size: int) -> Any:
    """Return None for equations that have no stored end. Their runs are held against a peer, as in `versus`."""
    record = propagators()[propagator]
    with np.load(CONVERGED_ENDS) as ends:
        return ends.get(end_key(record, case, size))


def runs(names: Sequence[str], case_names: Sequence[str]) -> Series:
    """Return the series by propagator and case."""

    def shape(key: Key) -> tuple[str, int, int]:
        if key[1] == LATTICE[0]:
            return LATTICE
        return HEAVY[key[0]] if key[1] == OWN_CASE else (key[1], SIZE, STEPS[key[1]])

    def choices(key: Key) -> dict[str, Any] | None:
        case, size, steps = shape(key)
        return {"case": case, "sizes": [size], "steps": [steps]} if case in cases() else None

    return Series(
        name="propagation",
        parameters=(names, case_names),
        suite=PROPAGATION_SUITE,
        choices=choices,
        known=lambda key: converged_rho(key[0], *shape(key)[:2]),
        settings=repr([SIZE, STEPS, HEAVY] + [LATTICE] * (LATTICE[0] in case_names)),
        has_runs=True,
    )


def diagram_runs(propagator: str, diagrams: Sequence[str], case_names: Sequence[str]) -> Series:
    """Return the series of one propagator, by diagram and case."""

    def choices(key: Key) -> dict[str, Any] | None:
        if key[0] not in propagators()[propagator].diagrams:
            return None
        return {"diagrams": [key[0]], "case": key[1], "sizes": [DIAGRAM_SIZE], "couplings": [DIAGRAM_COUPLING]}

    return Series(
        name="propagation",
        parameters=(diagrams, case_names),
        suite=DIAGRAM_SUITE,
        choices=choices,
        texts=dict.fromkeys(diagrams, propagator),
        settings=repr([DIAGRAM_SIZE, DIAGRAM_COUPLING]),
        has_runs=True,
    )
