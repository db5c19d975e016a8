"""Moved to `scpf_torch.io.results.folder`."""

from scpf_torch.io.results.folder import (
    SUMMARY,
    claimed,
    earlier_files,
    protect,
    read_summary,
    refuse_to_replace,
    staged,
    writing_to,
)

__all__ = [
    "SUMMARY",
    "claimed",
    "earlier_files",
    "protect",
    "read_summary",
    "refuse_to_replace",
    "staged",
    "writing_to",
]
