"""The MPI ranks of a job: how they were launched, how they talk, and which cores each has."""

import os
import platform
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[Any]

SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
# These launchers name the rank, and leave it to MPI to tell how many there are.
RANK_VARIABLES = ("PMI_ID", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
SLURM_SIZE = "SLURM_STEP_NUM_TASKS"
# The step in which salloc opens its shell.
SLURM_INTERACTIVE_STEP = "4294967290"
# All by which a rank finds its launcher. The user's own settings of MPI, such as OMPI_MCA_btl, are not among them.
LAUNCHER_VARIABLE = re.compile(
    r"(PMI|PMI2|PMIX|PRTE|HYDRA|HYDI|PALS|ALPS_APP|MV2_COMM_WORLD|MPIRUN|I_MPI_HYDRA|SLURM_(STEP|PMI|PMIX))_\w+"
    r"|OMPI_(?!MCA_|CC|CXX|FC)\w+|OMPI_MCA_(ess|orte|pmix|initial_wdir|num_procs)\w*"
    r"|MPI_LOCAL(RANKID|NRANKS)|SLURM_(PROCID|LOCALID|STEPID|MPI_TYPE)"
)
ALONE = "to run this process alone, add --serial"


class Team:
    """A thin face on an mpi4py communicator. Every rank must make the same calls in the same order.

    `comm` is that communicator. Without one, the team is this process alone.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def share(self, count: int) -> slice:
        """Return this rank's part of range(count). It is empty if there are too many ranks."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, array: Array) -> Array:
        """Return the sum of `array` over the ranks, on every rank."""
        if self.size == 1:
            return array
        total = np.empty(array.shape, array.dtype)
        self.comm.Allreduce(np.ascontiguousarray(array), total)
        return total

    def everyone(self, value: Any) -> list[Any]:
        """Return each rank's value, on every rank. Ranks agree on a branch by taking the max or the first of these."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def exchange(self, array: Array, axis: int) -> list[Array]:
        """Give each rank its `share` of `array` along the `axis`, and return what each has given this one."""
        if self.size == 1:
            return [array]
        edges = [array.shape[axis] * rank // self.size for rank in range(1, self.size)]
        return self.comm.alltoall([np.ascontiguousarray(part) for part in np.split(array, edges, axis)])

    def concatenate(self, part: Array) -> Array:
        """Return the ranks' parts joined along the first axis, on rank 0. Other ranks get an empty array."""
        if self.size == 1:
            return part
        lengths = self.everyone(len(part))
        if self.rank:
            # Row by row, which keeps each message under MPI's limit of 2³¹ entries.
            for row in part:
                self.comm.Send(np.ascontiguousarray(row), dest=0)
            return part[:0]
        whole = np.empty((sum(lengths), *part.shape[1:]), part.dtype)
        whole[: len(part)] = part
        for row, rank in enumerate(np.repeat(range(1, self.size), lengths[1:]), len(part)):
            self.comm.Recv(whole[row], source=int(rank))
        return whole


def allowed_cores() -> list[int]:
    """Return the cores that this process may run on, or an empty list where processes cannot be pinned."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def usable_cores() -> int:
    return len(allowed_cores()) or os.cpu_count() or 1


def ranks_on_node(team: Team) -> int:
    return team.everyone(platform.node()).count(platform.node())


def cores_per_rank(team: Team) -> int:
    """Return this rank's cores divided by the ranks that may run on them, or 0 if ranks outnumber cores."""
    mine = set(allowed_cores() or range(usable_cores()))
    others = team.everyone((platform.node(), mine))
    return len(mine) // sum(node == platform.node() and bool(cores & mine) for node, cores in others)


def own_cores(team: Team) -> list[int]:
    """Return the cores that no other rank counts as its own, or an empty list where processes cannot be pinned."""
    mine = allowed_cores()
    others = team.everyone((platform.node(), mine))
    sharing = [rank for rank, (node, cores) in enumerate(others) if node == platform.node() and cores == mine]
    return mine[sharing.index(team.rank) :: len(sharing)]


def processor() -> list[str]:
    """Return the processor's model and features, as -march=native sees them. Nodes that share a cache may differ."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return [platform.machine(), platform.node()]
    return [line for line in first.splitlines() if line.startswith(("model", "flags", "Features", "CPU part", "cpu\t"))]


def world(use_mpi: bool | None = None) -> Any:
    """Return the communicator of all ranks, or None for a process on its own. `use_mpi` overrides the environment."""
    if use_mpi is False:
        return None
    size, variable = (None, "--mpi") if use_mpi else _launched()
    if size == 1:
        return None
    sign = f"{size} ranks were started ({variable})" if size else f"MPI is asked for ({variable})"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{sign}, but mpi4py does not load ({error}); install it or, {ALONE}") from None
    seen = MPI.COMM_WORLD.Get_size()
    if seen == 1 and (size or (not use_mpi and os.environ[variable] != "0")):
        raise InputError(f"{sign}, but MPI sees no other rank; use the launcher of mpi4py's MPI or, {ALONE}")
    return MPI.COMM_WORLD if seen > 1 else None


def _launched() -> tuple[int | None, str]:
    """Return the number of ranks, if it is known, and the environment variable that tells."""
    environment = os.environ
    for variable in SIZE_VARIABLES:
        if environment.get(variable, "").isdecimal():
            return max(1, int(environment[variable])), variable
    # mpiexec within an allocation also sees the variables of the step that started its proxy.
    if "PMI_ID" in environment:
        return None, "PMI_ID"
    if _is_typed_in_slurms_shell(environment):
        return 1, ""
    if environment.get(SLURM_SIZE, "").isdecimal() and "SLURM_PROCID" in environment:
        return max(1, int(environment[SLURM_SIZE])), SLURM_SIZE
    return next(((None, variable) for variable in RANK_VARIABLES if variable in environment), (1, ""))


def _is_typed_in_slurms_shell(environment: Mapping[str, str]) -> bool:
    """Tell whether the command was typed in a Slurm shell. It then inherits that step's size, but is no rank."""
    if environment.get("SLURM_STEP_ID") == SLURM_INTERACTIVE_STEP:
        return True
    if "SLURM_PTY_PORT" not in environment or environment.get("SLURM_PROCID", "0") != "0":
        return False
    # What srun starts from that shell inherits the port too. It is a task of its own, with no terminal.
    try:
        task = psutil.Process(int(environment["SLURM_TASK_PID"]))
        return task.pid != os.getpid() and task.terminal() is not None
    except (KeyError, ValueError, psutil.Error):
        return True


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment for a child process. It is no rank, so MPI must start there as it does alone."""
    return {name: value for name, value in environment.items() if not LAUNCHER_VARIABLE.fullmatch(name)}
