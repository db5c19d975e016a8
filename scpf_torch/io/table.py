"""Moved to `scpf_torch.io.tables.table`."""

from scpf_torch.io.tables.table import Table

__all__ = ["Table"]
