"""A sweep, as `negfbench bench` makes it."""

import os
from collections.abc import Sequence
from os import PathLike
from typing import Any

from ..arguments import Progress, listed, whole_number, whole_numbers
from ..errors import InputError
from ..harness.conditions import CHOSEN_SIZES_BUDGET, DEFAULT_SWEEP_BUDGET, Conditions
from ..harness.passes import PROCESSES
from ..harness.suite import Request
from ..harness.sweep import sweep
from ..host.files import user_path
from ..host.outputs import Outputs
from ..host.team import Team
from ..results.file import Results
from .choosing import (
    GENERAL_CHOICES,
    built_in_suites,
    given_choices,
    named_suites,
    require_taken,
    suite_choices,
    with_project_defaults,
)


def measure(
    kernels: Any = None,
    interactions: Any = None,
    sizes: Sequence[int] | None = None,
    *,
    benchmark: Any = None,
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
    **choices: Any,
) -> Results:
    """Time kernels or propagators side by side, each in fresh processes of its own, and verify every timed result.

    `kernels` are names or files, with any options and revision, or the functions or records themselves. `benchmark`
    is a name, a .py file or a `Benchmark`, or a list of these. Without one, the `choices` say which of negfbench's own
    are meant:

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
    team, seed = Team(comm), whole_number("seed", seed, least=0)
    choices = given_choices(kernels=kernels, interactions=interactions, sizes=sizes, **choices)
    benchmark, kernels = with_project_defaults(benchmark, choices.get("kernels"), choices)
    choices |= given_choices(kernels=kernels)
    if named := named_suites(benchmark, choices.get("kernels")):
        require_taken(choices, named)
    suites = named or [suite for suite in built_in_suites() if suite.is_implied(choices)]
    plans = [suite.plan(Request(choices=choices, seed=seed, is_named=bool(named))) for suite in suites]

    # As they are stored, and taken up again by a sweep that resumes.
    settings: dict[str, Any] = dict.fromkeys([*GENERAL_CHOICES, *(choice.name for choice in suite_choices())])
    for plan in plans:
        # One benchmark's defaults need not suit the next.
        stated = {name: value for name, value in plan.settings.items() if len(named) < 2 or name in choices}
        settings |= {name: value for name, value in stated.items() if value is not None}
    settings |= {"sizes": None if sizes is None else whole_numbers("a size", choices["sizes"]), "seed": seed}
    if named:
        paths = [os.fspath(each) for each in listed(benchmark) if isinstance(each, str | PathLike)]
        settings["benchmark"] = paths if len(paths) == len(named) else [suite.name for suite in named]

    if budget is None:
        is_chosen = sizes is not None or any(plan.has_chosen_sizes for plan in plans)
        budget = CHOSEN_SIZES_BUDGET if is_chosen else DEFAULT_SWEEP_BUDGET
    has_runs = any(plan.has_runs for plan in plans)
    if resume and out is None:
        raise InputError("to resume, name the results file")
    path = None if out is None else user_path(out)
    with Outputs(team=team, force=force, resume=resume) as outputs:
        resume = outputs.result(path)
        with Conditions(threads, budget, timeout, memory_limit_gib, has_runs, team) as conditions:
            return sweep(
                plans, settings, conditions, processes=processes, out=path, resume=resume, team=team, progress=progress
            )
