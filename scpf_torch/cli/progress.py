"""What the terminal shows while a command works."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from scpf_torch.cli.console import doing, say
from scpf_torch.inference.filter import ScanFilter
from scpf_torch.workflow.progress import Bar, Display, in_words, screen

Tell = Callable[[str], None]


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


class Reporter(Bar):
    """Announces a run, and follows it with a bar on a terminal or a line now and then in a log."""

    def __init__(self, tell: Tell = say, asked_for_particles: bool = False) -> None:
        bar = screen(0) if tell is say else None
        super().__init__(bar or Display())
        self._tell, self._asked = tell, asked_for_particles
        self._own, self._seen = tell is say, bar is not None and sys.stdout.isatty()

    def phase(self, name: str, total: int | None = None, done: int = 0) -> None:
        super().phase(name, total, done)
        if self._own:  # and not one job of several
            doing(None if self._seen else in_words(name, done, total))

    def note(self, text: str) -> None:
        self._tell(text)

    def announce(self, tracker: ScanFilter, total: int) -> None:
        """Say how the run treats the model, after any checkpoint has restored it."""
        method, plan = tracker.options.method, tracker.plan
        self._tell(f"Method {method}. {plan}")
        if self._asked and not tracker.options.has_particles:
            self._tell(
                f"note: the method {method} has no particles, so their number has no effect; "
                "--method guided or bootstrap uses them"
            )
        elif self._asked and plan and plan.particles == 1 < tracker.options.particles:
            self._tell(
                "note: no site needs to be sampled, so one particle is enough; "
                "--method guided or bootstrap samples them all"
            )
        if tracker.steps:
            self._tell(f"Resuming after step {tracker.steps:,} of {total:,}")
