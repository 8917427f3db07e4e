"""The processes that share a run. Serial code is a team of one, so there is one code path."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Team:
    """A thin face on an mpi4py communicator. Every rank must make the same calls in the same order.

    `comm` is that communicator. Without one, the team is this process alone.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def share(self, count: int) -> slice:
        """This rank's part of range(count). It is empty if there are too many ranks."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def sum(self, array: Array) -> Array:
        """The sum over ranks, on every rank."""
        if self.size == 1:
            return array
        total = np.empty(array.shape, array.dtype)
        self.comm.Allreduce(np.ascontiguousarray(array), total)
        return total

    def everyone(self, value: Any) -> list[Any]:
        """Each rank's value, on every rank. Ranks agree on a branch by taking the max or the first of these."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def concatenate(self, part: Array) -> Array:
        """The ranks' parts joined along the first axis, on rank 0. Other ranks get an empty array."""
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
