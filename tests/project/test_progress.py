"""The clock of work whose steps cannot be counted."""

import io
import sys
import threading

import pytest

from delaycc import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_clock = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        count = super().write(text)
        if "so far" in text:
            self.has_clock.set()
        return count


def test_long_work_shows_one_clock_and_clears_it(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_CLOCK_DELAY", 0)

    @progress.clocked
    def inner():
        return terminal.has_clock.wait(60)

    @progress.clocked
    def outer():
        return inner()

    assert outer()
    shown = terminal.getvalue()
    assert "outer: " in shown
    assert "inner" not in shown
    assert not shown.rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.parametrize("why", ["piped", "switched off"])
def test_no_clock_is_started_unless_it_is_wanted(monkeypatch, why):
    monkeypatch.setattr(sys, "stderr", io.StringIO() if why == "piped" else Terminal())
    others = progress.clocked(threading.enumerate)
    if why == "piped":
        assert others() == threading.enumerate()
    else:
        with progress.progress_bar(False, "points"):
            assert others() == threading.enumerate()
