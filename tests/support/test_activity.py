"""The line that shows a long call at work. Tests wait for what it writes, and time nothing."""

import io
import sys
import threading
import time

import pytest

import circlemaps as cm
from circlemaps.cli import main
from circlemaps.support import activity as module
from circlemaps.support.activity import activity, shows_activity
from circlemaps.sweeps import progress
from circlemaps.sweeps.progress import progress_bar


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def wait_for(self, text):
        give_up = time.monotonic() + 30
        while text not in self.getvalue():
            assert time.monotonic() < give_up, self.getvalue()
            time.sleep(0.001)

    def screen(self):
        """What a person now sees, once each carriage return has had its effect."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return "\n".join(lines)


@pytest.fixture
def stderr(monkeypatch):
    """Puts a stream in place of stderr, on which the line appears with no delay."""
    monkeypatch.delenv("CIRCLEMAPS_PROGRESS", raising=False)
    monkeypatch.setattr(module, "_LINE", module._Line())
    monkeypatch.setattr(module, "_DELAY", 0)
    monkeypatch.setattr(module, "_TICK", 0.001)

    def use(stream):
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    return use


@shows_activity("dawdling")
def dawdle(progress=None):
    time.sleep(0.05)


def test_the_line_names_the_outer_and_inner_tasks_and_is_erased(stderr):
    terminal = stderr(Terminal())
    with activity("proving"):
        terminal.wait_for("circlemaps: proving, ")
        with activity("searching"), activity("compiling"):
            terminal.wait_for("circlemaps: proving (compiling), ")
    assert terminal.screen() == ""


def test_it_is_erased_after_ctrl_c(stderr):
    terminal = stderr(Terminal())

    def interrupted():
        with activity("proving"):
            terminal.wait_for("proving")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert terminal.screen() == ""


def test_a_short_call_writes_nothing(stderr, monkeypatch):
    monkeypatch.setattr(module, "_DELAY", 1e6)
    terminal = stderr(Terminal())
    dawdle()
    assert terminal.getvalue() == ""


def test_nothing_goes_to_a_pipe_and_no_thread_starts(stderr):
    pipe, before = stderr(io.StringIO()), set(threading.enumerate())
    with activity("proving"):
        dawdle()
        assert set(threading.enumerate()) <= before
    assert pipe.getvalue() == ""


@pytest.mark.slow
def test_it_can_be_turned_off(stderr, monkeypatch):
    terminal = stderr(Terminal())
    dawdle(progress=False)
    cm.atlas(cm.models.leaky(), {"a": [2, 3]}, progress=False)
    assert main(["rotation", "dV/dt = 2 - V + sin(2*pi*t)", "--quiet"]) == 0
    monkeypatch.setenv("CIRCLEMAPS_PROGRESS", "0")
    monkeypatch.setattr(progress, "_DELAY", 0)
    dawdle()
    cm.atlas(cm.models.leaky(), {"a": [2, 3]})
    assert terminal.getvalue() == ""
    cm.atlas(cm.models.leaky(), {"a": [2, 3]}, progress=True)
    assert "2/2" in terminal.screen()


def test_other_threads_show_nothing(stderr):
    terminal, worker = stderr(Terminal()), threading.Thread(target=dawdle)
    worker.start()
    worker.join()
    assert terminal.getvalue() == ""


def test_the_line_stands_in_for_a_sweeps_bar_until_that_is_drawn(stderr, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 1e-9)
    terminal = stderr(Terminal())
    with progress_bar(2, 0, "cell", None) as advance:
        terminal.wait_for("circlemaps: sweeping")
        advance(1)
        written = len(terminal.getvalue())
        dawdle()
        advance(1)
    assert "circlemaps" not in terminal.getvalue()[written:] + terminal.screen()
    assert "2/2" in terminal.screen()


def test_a_public_call_shows_what_it_does(stderr):
    terminal, is_armed = stderr(Terminal()), False

    def lift(x):
        if is_armed:
            terminal.wait_for("circlemaps: finding a rotation number")
        return x + 0.25

    phi, is_armed = cm.circle_map(lift), True
    assert cm.rotation_number(phi).value == pytest.approx(0.25)
    assert terminal.screen() == ""
