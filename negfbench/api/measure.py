"""A sweep, as `negfbench bench` makes it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from ..arguments import Progress
from ..errors import InputError
from ..harness.passes import PROCESSES
from ..harness.sweep import conditions_for, sweep
from ..host.files import user_path
from ..host.outputs import Outputs
from ..host.team import Team
from ..results.file import Results
from .choosing import (
    given_choices,
    planned_sweep,
)


def measure(
    kernels: Any = None,
    interactions: Any = None,
    sizes: Sequence[int] | None = None,
    *,
    benchmark: Any = None,
    propagators: Any = None,
    batches: Sequence[int] | None = None,
    case: str | None = None,
    steps: Sequence[int] | None = None,
    gf2: float | None = None,
    diagrams: Sequence[str] | None = None,
    couplings: Sequence[float] | None = None,
    threads: int = 1,
    seed: int = 0,
    processes: int = PROCESSES,
    budget: float | None = None,
    timeout: float | None = None,
    memory_limit_gib: float | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    comm: Any = None,
    progress: Progress | None = None,
) -> Results:
    """Time kernels or propagators side by side, each in fresh processes of its own, and verify every timed result.

    `kernels` are names or files, with any options and revision, or the functions or records themselves. `benchmark`
    is a name, a .py file or a `Benchmark`, or a list of these. Without one, the other keywords say which of
    negfbench's own are meant:

    - "self-energy": `interactions` are names of seeded families or of cases, your own interactions, or a mapping from
      label to your own. `batches` are the numbers of matrices per call.
    - "propagation": `propagators` (given as kernels are, or ["all"]) are timed on `case` against `steps`, `sizes` and
      precision. Kernels are then timed only if `kernels` or `interactions` is given too.
    - "gf2": with `gf2`, an inverse temperature, each kernel is timed on whole GF2 solutions instead of single Σ. Your
      own `interactions` are then Systems.
    - "diagrams": `diagrams` (names, or ["all"]) are ranked by time and by their error against the exact solution, on
      those Systems or else on `case`, with the interaction times `couplings`.

    Each cell is timed in `processes` fresh processes, or in fewer if a call is long. A kernel drops out where
    one call would take well over `budget` seconds, and is stopped after `timeout`. With `out`, results are saved as
    they come. If that file exists, `resume` goes on with it and `force` replaces it. The ranks of an mpi4py
    communicator `comm` share the sweep, and each gets all results.

    Each kernel gets so many `threads`, and is stopped above `memory_limit_gib`, by default half of what is free. `seed`
    draws the inputs, and `progress(done, total)` is called as the sweep goes.

    >>> results = nb.measure(["einsum"], ["diagonal"], [4], batches=[1], processes=1)
    >>> [(row["kernel"], row["size"], row["status"]) for row in results.rows()]
    [('einsum', 4, 'ok')]
    """
    choices = given_choices(kernels=kernels, propagators=propagators, interactions=interactions, sizes=sizes)
    choices |= given_choices(batches=batches, case=case, steps=steps, gf2=gf2, diagrams=diagrams, couplings=couplings)
    plans, settings = planned_sweep(benchmark, choices, seed)
    if resume and out is None:
        raise InputError("to resume, name the results file")
    path, team = None if out is None else user_path(out), Team(comm)
    with Outputs(team=team, force=force, resume=resume) as outputs:
        conditions = conditions_for(plans, settings, team, threads, budget, timeout, memory_limit_gib)
        return sweep(plans, settings, conditions, processes, path, outputs.result(path), team, progress)
