"""Independent tasks on local cores or on a caller's executor, with their results in order.

Local workers are forked processes where that is safe, and otherwise threads, which share the
interpreter's lock outside HiGHS. Neither imports the user's script, so it needs no main guard.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

from pyomo_wdn.solvers.run import Run
from pyomo_wdn.solvers.soh.descent import Clock

T = TypeVar("T")
_POLL = 0.05  # seconds between looks at the clock and at Ctrl-C
_GRACE = 1.0  # seconds for a task to hand in what it has, once the run is over

_inherited: list[Callable[[], Any]] = []  # in a forked worker, the jobs of its parent


def clock(run: Run) -> Clock:
    return lambda: 0.0 if run.over() else run.remaining


def in_order(
    tasks: Sequence[Callable[[Clock], T]], run: Run, workers: int | None, executor: Executor | None
) -> Generator[T, None, None]:
    """Each task's result, as far as time allows. Closing the generator abandons the rest."""
    workers = min(workers or _cores(), len(tasks))
    if executor is not None:
        jobs = [partial(_within, task, run.remaining) for task in tasks]
        yield from _gather(_submit(executor, jobs), tasks, run, lambda: None)
    elif workers > 1:
        yield from _locally(tasks, run, workers)
    else:
        yield from (task(clock(run)) for task in tasks if not run.over())


def _locally(
    tasks: Sequence[Callable[[Clock], T]], run: Run, workers: int
) -> Generator[T, None, None]:
    stop: Any = threading.Event()

    def attempt(task: Callable[[Clock], T]) -> T | None:
        if stop.is_set() or run.remaining <= 0:
            return None
        return task(lambda: 0.0 if stop.is_set() else run.remaining)

    jobs: list[Callable[[], Any]] = [partial(attempt, task) for task in tasks]
    pool: Executor = ThreadPoolExecutor(workers, "wdn.soh")
    # A fork copies one thread, so a lock that another holds would stay shut.
    alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    if sys.platform == "linux" and alone:
        with suppress(OSError):  # some sandboxes have no semaphores
            pool, stop = _forking_pool(jobs, workers)
            jobs = [partial(_run_inherited, k) for k in range(len(jobs))]
    try:
        with warnings.catch_warnings():
            # Python counts the idle threads of BLAS, which sees to forks itself.
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            futures = _submit(pool, jobs)
        yield from _gather(futures, tasks, run, stop.set)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


class _Flag:
    """An event in shared memory. It has no lock that a killed worker could leave shut."""

    def __init__(self) -> None:
        self._shared = multiprocessing.RawValue("b", 0)

    def set(self) -> None:
        self._shared.value = 1

    def is_set(self) -> bool:
        return bool(self._shared.value)


def _forking_pool(jobs: list[Callable[[], Any]], workers: int) -> tuple[Executor, _Flag]:
    from concurrent.futures import ProcessPoolExecutor

    import highspy

    highspy.Highs.resetGlobalScheduler(True)  # ends its threads; the next solve starts new ones
    context = multiprocessing.get_context("fork")
    return ProcessPoolExecutor(workers, context, _start_worker, (jobs,)), _Flag()


def _start_worker(jobs: list[Callable[[], Any]]) -> None:
    def end_with_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    _inherited[:] = jobs
    gc.freeze()  # a collection would touch, and so copy, the whole Pyomo model
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent sees to Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_inherited(k: int) -> Any:
    return _inherited[k]()


def _submit(executor: Executor, jobs: Sequence[Callable[[], Any]]) -> list["Future[Any]"]:
    futures = []
    for job in jobs:
        try:
            futures.append(executor.submit(job))
        except (BrokenExecutor, OSError) as error:
            futures.append(Future())
            futures[-1].set_exception(error)
    return futures


def _gather(
    futures: list["Future[Any]"],
    tasks: Sequence[Callable[[Clock], T]],
    run: Run,
    hurry: Callable[[], None],
) -> Generator[T, None, None]:
    give_up = float("inf")
    try:
        for task, future in zip(tasks, futures, strict=True):
            while not future.done() and run.elapsed < give_up:
                if run.over():
                    hurry()
                    give_up = min(give_up, run.elapsed + _GRACE)
                wait([future], _POLL)
            if future.done() and not future.cancelled() and future.exception() is None:
                if (result := future.result()) is not None:
                    yield result
            elif not run.over():
                # A lost worker costs no result, and a fault in the task itself shows again here.
                yield task(clock(run))
    finally:
        for future in futures:
            future.cancel()


def _within(task: Callable[[Clock], T], seconds: float) -> T:
    deadline = perf_counter() + seconds
    return task(lambda: deadline - perf_counter())


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
