"""Progress bars, and text that is safe to show. rich is imported only once a bar appears."""

import re
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from time import perf_counter
from typing import Any, TextIO, TypeVar

T = TypeVar("T")
DELAY = 0.5  # seconds, so that quick work shows no bar
_FRAME = 0.1

_bar_stream: ContextVar[TextIO | None] = ContextVar("bar_stream", default=None)
enclosing_bar: "ContextVar[Bar | None]" = ContextVar("enclosing_bar", default=None)


def printable(text: str) -> str:
    """Text whose control characters, which an ID may hold, cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", bool)())


class Bar:
    """One line below the log, which is gone once closed. `share` is None while unknown.

    It is drawn only when asked, since a thread of its own would rule out forking workers.
    """

    def __init__(self, stream: TextIO, text: str = "") -> None:
        self.stream, self.text = stream, text
        self.share: float | None = None
        self._started = perf_counter()
        self._due = self._started + DELAY
        self._progress: Any = None

    def draw(self) -> None:
        if (now := perf_counter()) < self._due:
            return
        self._due = now + _FRAME
        if self._progress is None:
            self._open()
        [task] = self._progress.tasks
        task.total, task.completed = None if self.share is None else 1.0, self.share or 0.0
        task.description = f"{now - self._started:.0f} s  {printable(self.text)}"
        self._progress.refresh()

    def _open(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        self._progress = Progress(
            BarColumn(20),
            TextColumn("{task.description}", markup=False),
            console=Console(file=self.stream),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._progress.add_task("")
        self._progress.start()

    def print(self, line: str) -> None:
        if self._progress is None:
            print(line, file=self.stream, flush=True)
        else:
            self._progress.console.out(line, highlight=False)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()
            self._progress = None


@contextmanager
def bars_on(stream: TextIO | None) -> Iterator[None]:
    """Let `tracked` draw on a stream, if that is a terminal."""
    token = _bar_stream.set(stream if is_terminal(stream) else None)
    try:
        yield
    finally:
        _bar_stream.reset(token)


@contextmanager
def bar(text: str) -> Iterator[Bar | None]:
    """A bar if they are on. The work inside it draws none of its own."""
    if (stream := _bar_stream.get()) is None:
        yield None
        return
    with closing(Bar(stream, text)) as shown, bars_on(None):
        token = enclosing_bar.set(shown)
        try:
            yield shown
        finally:
            enclosing_bar.reset(token)


@contextmanager
def tracked(items: Collection[T], what: str) -> Iterator[Iterator[T]]:
    """The items, counted on a bar if they are on."""

    def counted(shown: Bar) -> Iterator[T]:
        for done, item in enumerate(items):
            shown.text, shown.share = f"{what} {done + 1} of {len(items)}", done / len(items)
            shown.draw()
            yield item

    with bar(what) as shown:
        yield iter(items) if shown is None else counted(shown)
