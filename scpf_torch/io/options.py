"""Moved to `scpf_torch.io.tables.options`."""

from scpf_torch.io.tables.options import ReadOptions

__all__ = ["ReadOptions"]
