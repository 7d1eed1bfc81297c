"""A communicator that also works, as one process, where there is no MPI."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from lowl_hpc.arrays import Floats
from lowl_hpc.errors import InputError, RunError

Value = TypeVar("Value")

# Well inside the 32-bit counts of MPI 3, and small enough that MPI's own buffers stay small.
_MESSAGE_ELEMENTS = 1 << 24


class Comm:
    """Every method is collective, and takes messages of any size."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self._groups: dict[int, Comm] = {}

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def bcast(self, value: Value) -> Value:
        """Rank 0's value, on every rank."""
        return value if self.size == 1 else self._objects.bcast(value)

    def allgather(self, value: Value) -> list[Value]:
        return [value] if self.size == 1 else self._objects.allgather(value)

    def sum(self, array: Floats) -> Floats:
        """The sum over ranks, on every rank. A C-contiguous array is overwritten with it."""
        if self.size == 1:
            return array
        from mpi4py import MPI

        total = np.require(array, dtype=float, requirements=["C", "W"])
        flat = total.reshape(-1)
        for start in range(0, flat.size, _MESSAGE_ELEMENTS):
            self.mpi.Allreduce(MPI.IN_PLACE, flat[start : start + _MESSAGE_ELEMENTS])
        return total

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi.Barrier()

    def swap(self, outgoing: Floats, to: int, incoming: Floats, source: int) -> None:
        """Sends one column-major array while it receives another. Either may be empty."""
        requests = []
        for post, array, peer in ((self.mpi.Irecv, incoming, source), (self.mpi.Isend, outgoing, to)):
            flat = array.reshape(-1, order="F")
            for start in range(0, flat.size, _MESSAGE_ELEMENTS):
                requests.append(post(flat[start : start + _MESSAGE_ELEMENTS], peer))
        for request in requests:
            request.Wait()

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block without communication, whose failure on any rank is raised on all of them."""
        failure: Exception | None = None
        try:
            yield
        except (InputError, RunError, OSError) as error:
            if self.size == 1:
                raise
            failure = error
        for shared in self.allgather(failure):
            if shared is not None:
                raise shared

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Runs `work` on rank 0 alone; every rank gets its result or its error."""
        result: Any = None
        with self.together():
            if self.is_root:
                result = work()
        return self.bcast(result)

    def group(self, size: int) -> "Comm":
        """This rank's communicator, when the ranks are split into consecutive groups of `size`."""
        if size == self.size:
            return self
        if size == 1:
            return SERIAL
        if size not in self._groups:
            self._groups[size] = Comm(self.mpi.Split(self.rank // size, self.rank))
        return self._groups[size]

    @cached_property
    def node(self) -> "Comm":
        """The ranks that share this rank's cores and memory."""
        if self.size == 1:
            return self
        from mpi4py import MPI

        return Comm(self.mpi.Split_type(MPI.COMM_TYPE_SHARED))

    @cached_property
    def _objects(self) -> Any:
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.mpi)


SERIAL = Comm()


def wrap(mpi: Any) -> Comm:
    """The `Comm` of an mpi4py communicator: a private duplicate, made once."""
    if mpi.Get_size() == 1:
        return SERIAL
    if mpi.Get_attr(_wrapper_key()) is None:
        mpi.Set_attr(_wrapper_key(), Comm(mpi.Dup()))
    return mpi.Get_attr(_wrapper_key())


@cache
def _wrapper_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()
