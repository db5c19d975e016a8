"""Lines for the terminal. Nothing heavy is imported here."""

import sys


def _inert(text: str) -> str:
    """Names come from the input, whose control characters must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Print to the standard output, in whatever encoding it has."""
    encoding = sys.stdout.encoding or "utf-8"
    print(_inert(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def complain(text: str) -> None:
    """Print to the standard error."""
    print(_inert(text), file=sys.stderr, flush=True)
