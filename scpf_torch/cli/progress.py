"""What the terminal shows while a command works."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from scpf_torch.cli.console import say
from scpf_torch.parent.filter import ScanFilter
from scpf_torch.report.page import describe_method
from scpf_torch.workflow.progress import Bar, Display, Lines, screen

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
        super().__init__((screen(0) or Lines(say)) if tell is say else Display())
        self._tell, self._asked = tell, asked_for_particles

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
        super().start(tracker, total)
