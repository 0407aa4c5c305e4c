"""How many threads a rank may use, and work spread over them."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import scipy.linalg  # noqa: F401  (its BLAS has to be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController


def thread_count() -> int:
    """This rank's share of the cores, and at most `OMP_NUM_THREADS`."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    ranks_here = _setting("MPI_LOCALNRANKS") or _setting("OMPI_COMM_WORLD_LOCAL_SIZE") or MPI.COMM_WORLD.size
    share = max(1, allowed // ranks_here)
    return min(share, _setting("OMP_NUM_THREADS") or share)


@contextmanager
def blas_threads(count: int | None = None) -> Iterator[None]:
    """Hold BLAS to `count` threads, by default to this rank's share."""
    with _controller().limit(limits=count or thread_count(), user_api="blas"):
        yield


def map_in_threads[Job, Outcome](
    work: Callable[[Job], Outcome], jobs: Sequence[Job], allowed: bool = True
) -> list[Outcome]:
    """`work` on each job. It pays where `work` spends its time in kernels, which release the GIL."""
    threads = min(thread_count(), len(jobs)) if allowed and len(jobs) > 1 else 1
    if threads <= 1:
        return [work(job) for job in jobs]
    with blas_threads(1), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, jobs))


def _setting(name: str) -> int:
    text = os.environ.get(name, "").split(",")[0].strip()
    return int(text) if text.isdecimal() else 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
