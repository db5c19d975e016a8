"""The progress of long work: a bar in a terminal or a notebook, and lines in a log."""

from __future__ import annotations

import math
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from html import escape
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from scpf_torch.errors import InputError
from scpf_torch.heartbeat import Heartbeat
from scpf_torch.inference.filter import Estimate, ScanFilter
from scpf_torch.inference.observer import Observer
from scpf_torch.inference.planning.budget import estimate_seconds

_TIMED_SCANS, _WORTH_FORECASTING = 10, 45.0  # a count of scans, and seconds
LONG_WORK = 2.0  # seconds: a bar that nobody asked for should not flash by
_SECONDS_BETWEEN_DRAWINGS = 0.25
# A model may call `infer` itself, for a pilot run. That must not draw over the outer bar.
_FOLLOWED: ContextVar[bool] = ContextVar("followed", default=False)


class Display:
    """Shows nothing. Its subclasses show a task's name, and the steps done out of its total."""

    def note(self, text: str) -> None:
        """Say something with the bar, if and when that appears."""

    def show(self, name: str, done: int, total: int | None) -> None:
        """Called at every step, so it must be cheap."""

    def close(self, finished: bool) -> None:
        """Called when the work ends, however it ends."""


class Terminal(Display):
    """A bar on the standard error, which appears after a delay and leaves no trace."""

    def __init__(self, console: Console, delay: float) -> None:
        self._name: str | None = None
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=console,
            transient=True,
            refresh_per_second=1 / _SECONDS_BETWEEN_DRAWINGS,
            redirect_stdout=sys.stdout.isatty(),
        )
        # A timer, since one step may be long: the first waits for the kernels to compile.
        self._notes, self._lock = list[str](), threading.Lock()
        self._timer = threading.Timer(delay, self._appear)
        self._timer.start()
        if not delay:
            self._timer.join()

    def _appear(self) -> None:
        self._bar.start()
        self._print_notes()

    def _print_notes(self) -> None:
        with self._lock:
            while self._notes and self._bar.live.is_started:
                self._bar.console.print(self._notes.pop(0), markup=False, highlight=False)

    def note(self, text: str) -> None:
        self._notes.append(text)
        self._print_notes()

    def show(self, name: str, done: int, total: int | None) -> None:
        if name != self._name:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._name, self._task = name, self._bar.add_task(name, total=total, completed=done)
        self._bar.update(self._task, completed=done)

    def close(self, finished: bool) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._bar.live.is_started:
            self._bar.stop()


class Notebook(Display):
    """The browser's own bar, which needs no widgets."""

    def __init__(self, delay: float) -> None:
        self._begun = time.monotonic()
        self._due, self._name = self._begun + delay, ""
        self._handle: Any = None
        self._note = ""

    def note(self, text: str) -> None:
        self._note += f"<pre>{escape(text)}</pre>"

    def show(self, name: str, done: int, total: int | None) -> None:
        changed, self._name = name != self._name and self._handle is not None, name
        if time.monotonic() >= self._due or changed:
            self._due = time.monotonic() + _SECONDS_BETWEEN_DRAWINGS
            self._draw(in_words(name, done, total), done, total)

    def close(self, finished: bool) -> None:
        if self._handle is not None:
            seconds = time.monotonic() - self._begun
            self._draw(f"{'Done' if finished else 'Stopped'} after {seconds:.1f} s", finished, 1)

    def _draw(self, text: str, done: int, total: int | None) -> None:
        from IPython.display import display

        amount = f' value="{done:d}" max="{total}"' if total else ""
        html = f"{self._note}<progress{amount}></progress> {escape(text)}"
        content = {"text/html": html, "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


class Lines(Display):
    """A line for each new task, and another after each long silence."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._name = tell, ""
        self._heartbeat = Heartbeat(tell).__enter__()

    def note(self, text: str) -> None:
        self._tell(text)
        self._heartbeat.heard()

    def show(self, name: str, done: int, total: int | None) -> None:
        self._heartbeat.status = status = in_words(name, done, total)
        if name != self._name:
            self._name = name
            self.note(status)

    def close(self, finished: bool) -> None:
        self._heartbeat.__exit__()


def in_words(name: str, done: int, total: int | None) -> str:
    """A task's progress as one line."""
    return f"{name}: step {done:,} of {total:,}" if total else name


def screen(delay: float) -> Display | None:
    """The bar of the notebook or the terminal that this process has, if any."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return Notebook(delay)
    console = Console(stderr=True)
    return Terminal(console, delay) if console.is_interactive else None


class Bar(Observer):
    """Follows a run on a display, while it is entered as a context."""

    def __init__(self, display: Display) -> None:
        self._display, self._total, self._seconds = display, 0, list[float]()

    @classmethod
    def asked(cls, progress: bool | None) -> Bar:
        """The bar for the argument `progress` of `infer` and `fit`."""
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}")
        if progress:
            return cls(screen(0) or Lines(partial(print, file=sys.stderr, flush=True)))
        alone = not _FOLLOWED.get() and multiprocessing.parent_process() is None
        return cls((progress is None and alone and screen(LONG_WORK)) or Display())

    def __enter__(self) -> Self:
        self._token = _FOLLOWED.set(True)
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        _FOLLOWED.reset(self._token)
        self._display.close(error is None)

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        """Show what is being done. Without a total, the bar only pulses."""
        self._display.show(name, done, total)

    def announce(self, tracker: ScanFilter, total: int) -> None:
        """Say how the run treats the model."""
        self._display.note(str(tracker.plan))

    def note(self, text: str) -> None:
        """Say something beside the bar."""
        self._display.note(text)

    def _forecast(self, tracker: ScanFilter, seconds: float) -> None:
        """Say how long the run will take, once a few scans have shown what one costs."""
        self._seconds.append(seconds)
        if len(self._seconds) == _TIMED_SCANS and tracker.plan is not None:
            usual = sorted(self._seconds[_TIMED_SCANS // 2 :])[1]  # the slower ones had replays
            expected = estimate_seconds(tracker.plan, usual, self._total - tracker.steps)
            if expected > _WORTH_FORECASTING:
                self.note(f"Expected time: roughly {math.ceil(expected / 60):,} min")

    def start(self, tracker: ScanFilter, total: int) -> None:
        self._total, self._seconds = total, []
        self.announce(tracker, total)
        self.phase("Filtering", total, tracker.steps)

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        if len(self._seconds) < _TIMED_SCANS:
            self._forecast(tracker, estimate.seconds)
        if tracker.steps == self._total:
            self.phase("Finishing")
        else:
            self.phase("Filtering", self._total, tracker.steps)
