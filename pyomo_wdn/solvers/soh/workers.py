"""Independent tasks on threads or on a caller's executor, with their results in order.

Threads need no `__main__` guard and no start-up, and HiGHS, which does most of the work, releases
the interpreter's lock.
"""

import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from threading import Event
from time import perf_counter
from typing import TypeVar

from pyomo_wdn.solvers.run import Run
from pyomo_wdn.solvers.soh.descent import Clock

T = TypeVar("T")
_POLL = 0.1  # seconds between looks at the clock and at Ctrl-C
_GRACE = 1.0  # seconds past the time limit for a remote task to hand in what it has


def clock(run: Run) -> Clock:
    return lambda: 0.0 if run.over() else run.remaining


def in_order(
    tasks: Sequence[Callable[[Clock], T]], run: Run, threads: int | None, executor: Executor | None
) -> Generator[T, None, None]:
    """Each task's result, as far as time allows. Closing the generator abandons the rest."""
    if executor is not None:
        yield from _elsewhere(tasks, run, executor)
        return
    remaining, abandoned = clock(run), Event()
    workers = min(threads or _cores(), len(tasks))
    if workers <= 1:
        yield from (task(remaining) for task in tasks if not run.over())
        return

    def attempt(task: Callable[[Clock], T]) -> T | None:
        return None if run.over() else task(lambda: 0.0 if abandoned.is_set() else remaining())

    pool = ThreadPoolExecutor(workers, "wdn.soh")
    try:
        yield from (result for result in pool.map(attempt, tasks) if result is not None)
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _elsewhere(
    tasks: Sequence[Callable[[Clock], T]], run: Run, executor: Executor
) -> Generator[T, None, None]:
    futures: list[Future[T]] = []
    try:
        for task in tasks:
            try:
                futures.append(executor.submit(_within, task, run.remaining))
            except BrokenExecutor as error:
                futures.append(Future())
                futures[-1].set_exception(error)
        for task, future in zip(tasks, futures, strict=True):
            while not (future.done() or run.interrupted or run.remaining < -_GRACE):
                wait([future], _POLL)
            if future.done() and not future.cancelled() and future.exception() is None:
                yield future.result()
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
