"""The hooks a plugin may implement. The docstrings are the contract.

A plugin is a module named by an entry point in the group `negfbench`. It marks its hooks with
`@negfbench.hookimpl`, or calls `negfbench.register` as it is imported.

Hooks are called once, at discovery, and never in a timed loop. Listing plugins must stay quick, so a plugin imports
heavy libraries inside its factories, not at the top of the module. A hook that raises `Unsupported`, say for lack of a
compiler, lists its plugin as unavailable, which is no failure.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from .record import Benchmark
    from .records import Case, Kernel, Propagator

hookspec = pluggy.HookspecMarker("negfbench")
hookimpl = pluggy.HookimplMarker("negfbench")


@hookspec
def negfbench_benchmarks() -> Iterable[Benchmark | Kernel]:
    """Return the plugin's benchmarks, and its kernels for them or for another plugin's benchmarks.

    Such a kernel names its `benchmark`. `Kernel.factory(*fixed)` does all planning, packing and compiling, and returns
    the function of `*inputs`. That returns new arrays, shaped as the reference's, and leaves its arguments unchanged.
    """
    raise NotImplementedError


@hookspec
def negfbench_self_energy_kernels() -> Iterable[Kernel]:
    """Return the plugin's self-energy kernels.

    `Kernel.factory(interaction)` does all planning, packing and compiling, and returns `sigma(G, Gbar)`:

        Σ_ij = Σ v_irpn v_mqsj Ḡ_sr (2 G_nm G_pq − G_nq G_pm)

    G and Gbar arrive as C-ordered complex128 stacks of shape (B, N, N) with B ≥ 1 and no symmetry; the core
    converts whatever the user passes. `sigma` returns a new array of that shape and leaves its inputs
    unchanged. For an interaction that it does not take, the factory raises `Unsupported` with the reason.

    Σ is linear in Ḡ, and propagators fold their weights into it. So an approximate kernel decides what to leave out
    from v alone, never from G or Ḡ. If `sigma` has an attribute `note`, that text is shown to the user; it is for a
    kernel that hands its work to another.
    """
    raise NotImplementedError


@hookspec
def negfbench_propagators() -> Iterable[Propagator]:
    """Return the plugin's propagators.

    `Propagator.evolve(problem)` yields `Steps` that cover the times dt, 2 dt, ..., steps · dt in order, one or
    several at a time. The core adds t = 0, computes total energies and watches for a blow-up. A resumed
    problem starts after step `problem.start`. A propagator that breaks down raises `FloatingPointError`.
    """
    raise NotImplementedError


@hookspec
def negfbench_cases() -> Iterable[Case]:
    """Return named systems, with initial state and time grid, for `negfbench run NAME`."""
    raise NotImplementedError
