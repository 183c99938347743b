"""Bars in a terminal, and clean logs anywhere else."""

import io

import pytest

import pyomo_wdn as wdn
from pyomo_wdn import terminal
from tests.blocks.support import solve
from tests.solvers.test_workers import MULTI_START, two_loop


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(terminal, "DELAY", 0)
    monkeypatch.setattr(terminal, "_FRAME", 0)
    monkeypatch.setenv("TERM", "xterm")


@pytest.mark.parametrize(
    ("solver", "build", "word"),
    [
        ("wdn.global", two_loop, "nodes"),
        *((*MULTI_START[k][:2], "starts") for k in ("soh", "sizes")),
    ],
)
def test_a_solver_draws_a_bar_in_a_terminal_only(solver, build, word):
    screen, file = Terminal(), io.StringIO()
    results = solve(build(), solver, tee=[screen, file], rel_gap=0)
    assert file.getvalue() == results.solver_log + "\n"
    frames = [frame for frame in screen.getvalue().split("\r") if "━" in frame]
    assert any(word in frame for frame in frames)
    assert screen.getvalue().endswith(results.solver_log.splitlines()[-1] + "\n")
    assert screen.getvalue().count("\x1b[?25l") == screen.getvalue().count("\x1b[?25h") == 1


@pytest.mark.parametrize("stream", [Terminal(), io.StringIO()])
def test_periods_are_counted_only_where_bars_are_on(stream):
    with terminal.bars_on(stream):
        wdn.simulate(wdn.examples.town(), hours=range(3))
    assert ("period 3 of 3" in stream.getvalue()) == stream.isatty()
    assert stream.isatty() or not stream.getvalue()
