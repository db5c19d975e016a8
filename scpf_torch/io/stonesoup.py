"""Moved to `scpf_torch.io.formats.stonesoup`."""

from scpf_torch.io.formats.stonesoup import from_stonesoup, to_stonesoup

__all__ = ["from_stonesoup", "to_stonesoup"]
