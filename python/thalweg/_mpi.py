"""Runs a call on all ranks of a communicator, so that all of them return or all of them raise."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

from thalweg import _backend
from thalweg._optional import require

Outcome = TypeVar("Outcome")


class Ranks:
    """The ranks of one call. They talk on a duplicate, where no message meets the caller's."""

    def __init__(self, comm: Any) -> None:
        self.mpi = require("mpi4py.MPI", "comm", "mpi")
        if not hasattr(comm, "Allreduce") or comm == self.mpi.COMM_NULL or comm.Is_inter():
            raise TypeError(
                f"comm must be an mpi4py intracommunicator such as MPI.COMM_WORLD, not {comm!r}"
            )
        self.comm = comm.Dup()
        self.rank: int = comm.Get_rank()
        self._has_failed = False

    def agree(self, error: BaseException | None = None) -> None:
        """Meet the other ranks, and raise a copy of the first one's error unless this has its own.

        They meet before the core starts and after it ends. A rank that fails before that start
        comes straight here, and then the core starts on none.
        """
        if self._has_failed:
            return
        # A RankFailure only says that some other rank has the real error.
        own = None if isinstance(error, _backend.core.RankFailure) else error
        nobody = self.comm.Get_size()
        culprit = self.comm.allreduce(nobody if own is None else self.rank, self.mpi.MIN)
        if culprit == nobody:
            return
        self._has_failed = True
        packed = self.comm.bcast(_pack(own) if self.rank == culprit else None, culprit)
        if own is None:
            raise _unpack(culprit, *packed) from None


def _pack(error: BaseException | None) -> tuple[bytes, str]:
    import pickle

    try:
        return pickle.dumps(error), repr(error)
    except Exception:
        return b"", repr(error)


def _unpack(rank: int, pickled: bytes, text: str) -> BaseException:
    import pickle

    error: BaseException = RuntimeError(f"rank {rank} raised {text}")
    with contextlib.suppress(Exception):  # not every exception can be made again
        error = pickle.loads(pickled)
        error.__notes__ = [*getattr(error, "__notes__", ()), f"raised on rank {rank}"]
    return error


def call_together(function: Callable[..., Outcome], comm: Any, **arguments: Any) -> Outcome:
    ranks = Ranks(comm)
    try:
        outcome = function(**arguments, comm=ranks)
    except BaseException as error:
        ranks.agree(error)
        raise
    else:
        ranks.agree()
        return outcome
    finally:
        ranks.comm.Free()
