"""One run of a solver: its limits, its log and its outcome."""

import math
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Literal, TextIO
from weakref import WeakKeyDictionary

Status = Literal["solved", "optimal", "feasible", "infeasible", "no_solution"]
Stop = Literal["finished", "time limit", "node limit", "interrupted", "unbounded", "stalled"]


class Run:
    """The clock, Ctrl-C and the log."""

    def __init__(self, time_limit: float | None = None, streams: Sequence[TextIO] = ()) -> None:
        self._started = perf_counter()
        self._limit = math.inf if time_limit is None else time_limit
        self._streams = streams
        self.interrupted = False
        self.lines: list[str] = []

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._started

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    def over(self) -> bool:
        return self.interrupted or self.remaining <= 0

    @property
    def stop(self) -> Stop:
        if self.interrupted:
            return "interrupted"
        return "time limit" if self.remaining <= 0 else "finished"

    def log(self, line: str) -> None:
        self.lines.append(line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let a first Ctrl-C end the run at its next check, and a second end it at once."""

        def note(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@dataclass(frozen=True)
class Summary:
    """What a run established, in the model's own sense of the objective."""

    status: Status
    stop: Stop = "finished"
    objective: float | None = None
    bound: float | None = None
    message: str = ""
    seconds: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)
    width: float | None = None  # of a front's enclosure

    @property
    def gap(self) -> float | None:
        """|objective − bound| / |objective|, or the width of a front."""
        if self.objective is None or self.bound is None:
            return self.width
        difference = abs(self.objective - self.bound)
        if self.objective == 0:
            return None if difference else 0.0
        return difference / abs(self.objective)

    def __str__(self) -> str:
        figures = {"objective": self.objective, "bound": self.bound}
        parts = [f"{name} {number:,.9g}" for name, number in figures.items() if number is not None]
        if self.gap is not None:
            parts.append(f"gap {100 * self.gap:.3g}%")
        stop = "" if self.stop == "finished" else f" ({self.stop})"
        line = ", ".join([self.status.replace("_", " ") + stop, *parts, f"{self.seconds:.2f} s"])
        return f"{line}: {self.message}" if self.message else line


@dataclass
class Outcome:
    """A summary, with the checked values if there is a solution."""

    summary: Summary
    values: list[tuple[Any, float]] | None = None
    duals: dict[Any, float] | None = None
    front: Any = None  # whose first point has the `values`


last_summary: "WeakKeyDictionary[Any, Summary]" = WeakKeyDictionary()
"""By model, its latest run by one of our solvers. Kept here so that the model stays untouched."""
