"""Lines for the terminal. Nothing heavy is imported here."""

import sys

from scpf_torch.heartbeat import Heartbeat


def _inert(text: str) -> str:
    """Names come from the input, whose control characters must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Print to the standard output, in whatever encoding it has."""
    encoding = sys.stdout.encoding or "utf-8"
    line = _inert(text).encode(encoding, "backslashreplace").decode(encoding)
    print(line + "\n", end="", flush=True)  # in one piece, since the heartbeat may print too
    HEARTBEAT.heard()


def complain(text: str) -> None:
    """Print to the standard error."""
    print(_inert(text), file=sys.stderr, flush=True)


HEARTBEAT = Heartbeat(say)


def doing(status: str | None) -> None:
    """Name the work in hand, for the line that ends a long silence. With None there is no line."""
    HEARTBEAT.status = status
