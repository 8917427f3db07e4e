"""Whether a launcher such as mpiexec or srun started this process. Without one, nothing here imports MPI."""

import os
import re
from collections.abc import Mapping
from typing import Any

import psutil

from ..errors import InputError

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


def world(use_mpi: bool | None = None) -> Any:
    """The communicator of all ranks, or None for a process on its own. `use_mpi` overrides the environment."""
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
    """The number of ranks, if it is known, and the variable that tells."""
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
    """Such a command inherits the size of the shell's step, but is not one of several ranks."""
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
