"""A line in the log whenever long work has been silent. This module imports nothing heavy."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

# A log gets a line at least every 30 s. The margin is for a busy machine.
SECONDS_OF_SILENCE = 25.0


class Heartbeat:
    """While entered as a context, says `status` after each silence, from a thread of its own.

    A thread is needed because a single step, such as compiling or smoothing, can take minutes.

    Attributes:
        status: What is being done, or None to say nothing.
    """

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.status: str | None = None
        self._tell, self._heard = tell, time.monotonic()

    def heard(self) -> None:
        """Note that a line has just been printed."""
        self._heard = time.monotonic()

    def __enter__(self) -> Self:
        self.status, self._stopped = "Starting", threading.Event()
        self._begun = self._heard = time.monotonic()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopped.set()
        self._thread.join()

    def _beat(self) -> None:
        while not self._stopped.wait(self._heard + SECONDS_OF_SILENCE - time.monotonic()):
            if (now := time.monotonic()) >= self._heard + SECONDS_OF_SILENCE:
                self.heard()
                if status := self.status:
                    with suppress(OSError, ValueError):  # the pipe's reader has gone
                        self._tell(f"{status} ({now - self._begun:.0f} s)")
