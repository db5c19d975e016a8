"""Moved to `scpf_torch.io.tables.sheet`."""

from scpf_torch.io.tables.sheet import Floats, counted

__all__ = ["Floats", "counted"]
