"""Which problem a state, a checkpoint or a run belongs to, and the one comparison of two such descriptions."""

from collections.abc import Iterable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .formulas import SECOND_BORN
from .interactions import Symmetric
from .samples import generic_matrix
from .system import System
from .validation import Array

Identity = Mapping[str, Any]
"""A problem's parts, keyed by their names in messages: each a number, a text, or a few numbers for an operator.

A part that is missing or None is not known, as in a file of an earlier release.
"""

# Loose enough for the rounding of another BLAS or thread count.
SAME = 1e-9
DIRECT = "interaction without its exchange"
# In spin orbitals, these feel only v minus its exchange. No diagram at all is the exact solution.
ANTISYMMETRIC_DIAGRAMS = (SECOND_BORN, "t-matrix", "dsl", None)
# Each of these has a value at the steps that SAMPLED lists, or else at every step.
SIGNALS, SAMPLED = ("drive", "switching"), "sampled steps"

PARTICLES = ("N_b", "spin_orbitals", "number of electrons", "spin")
FORCES = ("interaction", DIRECT, "diagram")
SYSTEM = (*PARTICLES, "h", "core energy", *FORCES)

_physics: WeakKeyDictionary[System, dict[str, Array]] = WeakKeyDictionary()


def physics_of(system: System) -> dict[str, Array]:
    """Return the parts of the identity that are arrays. The interaction is seen through one fixed, generic matrix."""
    if system not in _physics:
        probe, interaction = generic_matrix(system.size), system.interaction
        found = {"h": system.h, "interaction": system.mean_field(probe), "core energy": np.array([system.e_core])}
        if system.spin_orbitals and isinstance(interaction, Symmetric):
            found[DIRECT] = np.diag(interaction.V @ probe.diagonal())
        elif system.spin_orbitals:
            found[DIRECT] = np.einsum("iklj,lk->ij", interaction.dense(), probe)
        _physics[system] = found
    return dict(_physics[system])


def settings_of(system: System) -> dict[str, Any]:
    """Return the parts of the identity that are not arrays, as states and runs store them."""
    with_spin = {"spin_orbitals": True, "spin": system.spin} if system.spin_orbitals else {}
    with_cells = {"cells": list(system.cells)} if system.cells else {}
    return {"n_electrons": system.n_electrons, **with_spin, **with_cells}


def identity_of(settings: Mapping[str, Any], physics: Mapping[str, Array]) -> dict[str, Any]:
    """Return the identity of a state or a run, from the settings and the physics that it stores."""
    return {
        "N_b": len(physics["h"]) if "h" in physics else settings.get("size"),
        "spin_orbitals": settings.get("spin_orbitals", False),
        "number of electrons": settings.get("n_electrons"),
        **{name: settings.get(name) for name in ("spin", "propagator", "diagram", "dt", "stride", "options")},
        **physics,
    }


def identity_of_system(system: System, **settings: Any) -> dict[str, Any]:
    return identity_of(settings_of(system) | settings, physics_of(system))


def difference(then: Identity, now: Identity, parts: Iterable[str]) -> str | None:
    """Describe the first of these parts that both know and in which they differ, or return None."""
    for part in parts:
        old, new = then.get(part), now.get(part)
        if old is None or new is None or (part == DIRECT and then.get("diagram") in ANTISYMMETRIC_DIAGRAMS):
            continue
        if not isinstance(old, np.ndarray):
            if old != new:
                return f"it has {part} = {old}, not {new}"
            continue
        if part in SIGNALS:
            _, old, new = shared_signals(then, now, part)
        if not same(old, new):
            return f"the {part} has changed"
    return None


def sampled_signal(identity: Identity, name: str) -> tuple[Array, Array]:
    """Return the steps at which one of the SIGNALS is known, and its values there."""
    return identity.get(SAMPLED, np.arange(len(identity[name]))), identity[name]


def shared_signals(one: Identity, other: Identity, name: str) -> tuple[Array, Array, Array]:
    """Return the steps at which both identities know the signal, and the values of each there."""
    (steps, values), (other_steps, other_values) = sampled_signal(one, name), sampled_signal(other, name)
    shared, ours, theirs = np.intersect1d(steps, other_steps, return_indices=True)
    return shared, values[ours], other_values[theirs]


def same(old: Array | None, new: Array) -> bool:
    """Return whether two arrays agree relative to their largest entry, so that no unit of energy is special."""
    if old is None or old.shape != new.shape:
        return False
    return bool(np.abs(old - new).max(initial=0) <= SAME * np.abs([old, new]).max(initial=0))
