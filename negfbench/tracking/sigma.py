"""The self-energy in asv's history."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from ..evaluating.sigma_call import SigmaCall
from ..harness.allocator import keep_freed_memory
from ..harness.candidates import Candidate, timed_package
from ..harness.checkouts import Checkout
from ..harness.conditions import Conditions
from ..harness.runner import Runner
from ..harness.turns import Timing, enter
from ..harness.worker import ThisProcess
from ..model.samples import FAMILIES, kind_of
from ..suites.self_energy.tasks import Task, of_case
from ..suites.self_energy.workload import SigmaWorkload
from .series import Key, Series, SteadyTime, if_present
from .steady import track

# Single calls of a few microseconds are too noisy to compare across commits. A general one is the cell of `bench`.
BATCH = {"diagonal": 1024, "symmetric": 32, "general": 1}
LONGEST_CALL_SECONDS = 1.0


class KernelBenchmark:
    """A kernel, set up and verified on a seeded batch. Call it to compute that batch once.

    Make it in asv's `setup`. A kernel that is absent or too slow raises NotImplementedError, which asv takes as a
    skip, and one that is wrong raises AssertionError.

    `kernel` is a name, `interaction` a family such as "general" or the name of a case, and `size` is N_b.

    >>> from negfbench.tracking import KernelBenchmark
    >>> KernelBenchmark("einsum", "general", 4)().shape
    (1, 4, 4)
    """

    def __init__(self, kernel: str, interaction: str, size: int) -> None:
        keep_freed_memory()
        if not (candidate := if_present(kernel, timed_package().kernels())) or not (task := _task(interaction, size)):
            raise NotImplementedError(f"there is no kernel {kernel}, or no interaction {interaction}")
        process, timing = ThisProcess(), Timing()
        call = SigmaCall(task.interaction(0), task.batch, motion=task.motion)
        enter(Runner(candidate, process), call, timing, LONGEST_CALL_SECONDS)
        if failure := timing.failure:
            raise (NotImplementedError if failure.status == "skipped" else AssertionError)(f"{kernel}: {failure}")
        self._stopwatch = process.held

    def __call__(self) -> Any:
        return self._stopwatch.call()

    def peak_bytes(self) -> float:
        """What set-up keeps plus what a call borrows, in Python or in native code."""
        return float(self._stopwatch.peak_bytes())


def steady_times(
    kernels: Sequence[str], interactions: Sequence[str], sizes: Sequence[int]
) -> dict[tuple[str, str, int], SteadyTime]:
    """Time the batches of `KernelBenchmark` for asv's `setup_cache`, in turns with the nearest commit that has a time.

    `kernels`, `interactions` and `sizes` list what `KernelBenchmark` takes one of. The result has an entry for each
    (kernel, interaction, size), with the methods `seconds`, `relative`, `error` and `peak_bytes`.

    >>> from negfbench.tracking import steady_times
    >>> times = steady_times(["einsum"], ["general"], [4])
    >>> times["einsum", "general", 4].error() < 1e-12
    True
    """
    return track(SigmaSeries(kernels, interactions, sorted(sizes)))


class SigmaSeries(Series):
    name = "kernels"
    budget = LONGEST_CALL_SECONDS / 4
    with_memory = True

    def candidate(self, key: Key, checkout: Checkout | None) -> Candidate | None:
        return if_present(key[0], timed_package().kernels())

    def workload(self, key: Key, runners: Sequence[Runner], conditions: Conditions) -> SigmaWorkload | None:
        task = _task(*key[1:])
        return SigmaWorkload(runners, task, conditions) if task else None


@cache
def _task(label: str, size: int) -> Task | None:
    """None if this commit lacks the case."""
    if label in FAMILIES:
        return Task(label, size, BATCH[kind_of(label)])
    if label not in (cases := timed_package().cases()):
        return None
    interaction, motion = of_case(cases[label], size)
    return Task(label, size, BATCH[interaction.kind], interaction, motion)
