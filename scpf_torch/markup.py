"""A short account of a result, as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

import pandas as pd


def as_text(title: str, table: pd.DataFrame, notes: Iterable[str]) -> str:
    """A title, a small table unless it is empty, and a line for each note."""
    body = [table.to_string(index=False, float_format="{:.5g}".format)] if len(table) else []
    return "\n".join([title, *body, *notes])


def as_html(title: str, table: pd.DataFrame, notes: Iterable[str]) -> str:
    """The same as HTML, with all text escaped."""
    body = table.to_html(index=False, float_format="{:.5g}".format, border=0) if len(table) else ""
    lines = "".join(f"<p>{escape(note)}</p>" for note in notes)
    return f"<div><p><strong>{escape(title)}</strong></p>{body}{lines}</div>"
