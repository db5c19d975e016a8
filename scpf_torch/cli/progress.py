"""What the terminal shows while a command works."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from scpf_torch.cli.console import say
from scpf_torch.parent.filter import Estimate, ScanFilter
from scpf_torch.parent.observer import Observer
from scpf_torch.report.page import describe_method

Tell = Callable[[str], None]
_SECONDS_BETWEEN_LINES = 30


class _Compiling(event.Listener):
    def __init__(self, tell: Tell) -> None:
        self.tell, self.told = tell, False

    def on_start(self, event: object) -> None:
        if not self.told:
            self.told = True
            self.tell("Compiling the kernels. This can take a minute; later runs reuse them.")

    def on_end(self, event: object) -> None:
        pass


@contextmanager
def noting_compilation(tell: Tell = say) -> Iterator[None]:
    """Say so, once, if Numba has to compile anything. A kernel from its cache does not count."""
    with event.install_listener("numba:compile", _Compiling(tell)):
        yield


class Reporter(Observer):
    """Follows a run with a bar on a terminal, or with a line now and then in a log."""

    def __init__(self, tell: Tell, asked_for_particles: bool) -> None:
        self._tell, self._asked = tell, asked_for_particles
        self._total, self._told = 0, 0.0
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=sys.stdout.isatty(),
        )
        self._shown = tell is say and self._bar.console.is_interactive

    def __enter__(self) -> Self:
        if self._shown:
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._shown:
            self._bar.stop()

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        """Show what is being done. Without a total, the bar only pulses."""
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(name, total=total, completed=done)

    def start(self, tracker: ScanFilter, total: int) -> None:
        """Announce the run, after any checkpoint has restored it."""
        self._tell(describe_method(tracker.options.model_dump()))
        if self._asked and tracker.options.method == "laplace":
            self._tell(
                "note: the method laplace has no particles, so their number has no effect; "
                "--method guided or bootstrap uses them"
            )
        if tracker.steps:
            self._tell(f"Resuming after step {tracker.steps:,} of {total:,}")
        self._total, self._told = total, time.monotonic()
        self.phase("Filtering", total, tracker.steps)

    def step(self, tracker: ScanFilter, estimate: Estimate) -> None:
        if tracker.steps == self._total:
            self.phase("Finishing")
        elif self._shown:
            self._bar.update(self._task, completed=tracker.steps)
        elif self._tell is say and time.monotonic() - self._told > _SECONDS_BETWEEN_LINES:
            self._told = time.monotonic()
            say(f"Step {tracker.steps:,} of {self._total:,}")
